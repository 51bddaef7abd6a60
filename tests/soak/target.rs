//! A subject with the source that it caches, and what must be true of each answer.
//!
//! The source is a version number, which a body reads as it starts. A writer raises it, invalidates,
//! and then records the version as settled. A call that begins after that must not get an older one.

use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::Poll;
use std::thread;

use fastrand::Rng;
use futures::FutureExt;
use memo_runtime::{AnyCache, Stats};

use crate::subjects::{Answer, Subject};
use crate::values::{Stamp, Value};
use support::pause;

/// Keys below this are used again and again. Those above are each used about once.
const KEYS: u64 = 1000;
/// With the number of the target, a key must fit in a stamp.
const KEY_BITS: u32 = 26;
pub const GROUPS: u64 = 4;

/// The error of a body, and the payload of its panic.
#[derive(Clone, Copy, Debug)]
pub struct Failed;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Plan {
    Return,
    Fail,
    Panic,
    /// Calls for another key, which may close a cycle.
    Nest(u64),
}

/// What has happened, over all targets.
#[derive(Debug)]
pub struct Events {
    pub panics: AtomicU64,
    pub errors: AtomicU64,
    pub cancelled_runs: AtomicU64,
    pub cancelled_waits: AtomicU64,
    pub invalidations: AtomicU64,
    pub jobs: AtomicU64,
}

pub static EVENTS: Events = Events {
    panics: AtomicU64::new(0),
    errors: AtomicU64::new(0),
    cancelled_runs: AtomicU64::new(0),
    cancelled_waits: AtomicU64::new(0),
    invalidations: AtomicU64::new(0),
    jobs: AtomicU64::new(0),
};

fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Relaxed);
}

pub struct Target {
    subject: Box<dyn Subject>,
    pub cache: AnyCache,
    pub counted: bool,
    number: u64,
    capacity: Option<usize>,
    endless_keys: bool,
    bulk_writes: bool,
    batches: bool,
    has_stale: bool,
    version: AtomicU64,
    settled_keys: Vec<AtomicU64>,
    settled_groups: [AtomicU64; GROUPS as usize],
    /// Writers take turns, or a slow `insert` would bring an old version back.
    writing: Mutex<()>,
    runs: AtomicU64,
    /// Calls that ended without a run of their own.
    answered: AtomicU64,
}

pub struct Call {
    target: &'static Target,
    pub key: u64,
    plan: Plan,
    /// Whether the body lets others run before it ends.
    slow: bool,
    /// The oldest version that it may get.
    least: u64,
    ran: AtomicBool,
}

impl Target {
    pub fn new<V: Value>(subject: Box<dyn Subject>, capacity: Option<usize>) -> Self {
        static TARGETS: AtomicU64 = AtomicU64::new(0);
        Self {
            cache: subject.any(),
            subject,
            counted: V::COUNTED,
            number: TARGETS.fetch_add(1, Relaxed),
            capacity,
            endless_keys: capacity.is_some(),
            bulk_writes: true,
            batches: false,
            has_stale: false,
            version: AtomicU64::new(0),
            settled_keys: (0..KEYS).map(|_| AtomicU64::new(0)).collect(),
            settled_groups: Default::default(),
            writing: Mutex::new(()),
            runs: AtomicU64::new(0),
            answered: AtomicU64::new(0),
        }
    }

    /// For a cache that only its `ttl` bounds.
    pub fn with_endless_keys(self) -> Self {
        Self { endless_keys: true, ..self }
    }

    /// Removing many entries at once would keep a large cache from filling, and hide a slow leak.
    pub fn without_bulk_writes(self) -> Self {
        Self { bulk_writes: false, ..self }
    }

    /// A batch that fails or is dropped has had hits and waits that its caller never learns of.
    pub fn with_batches(self) -> Self {
        Self { batches: true, ..self }
    }

    /// An expired value may still be served, so `expire` settles no version.
    pub fn with_stale(self) -> Self {
        Self { has_stale: true, ..self }
    }

    fn key(&self, rng: &mut Rng) -> u64 {
        match rng.u8(..20) {
            0..2 if self.endless_keys => rng.u64(KEYS..1 << KEY_BITS),
            2..4 => rng.u64(..KEYS),
            4..8 => rng.u64(..40),
            _ => rng.u64(..4),
        }
    }

    fn stamp(&self, key: u64, version: u64) -> Stamp {
        Stamp { subject: self.number << KEY_BITS | key, version }
    }

    fn begin(&'static self, key: u64, plan: Plan, slow: bool) -> Call {
        let of_key = self.settled_keys.get(key as usize).map_or(0, |key| key.load(Acquire));
        let least = of_key.max(self.settled_groups[(key % GROUPS) as usize].load(Acquire));
        Call { target: self, key, plan, slow, least, ran: AtomicBool::new(false) }
    }

    pub fn random_call(&'static self, rng: &mut Rng) -> Call {
        let plan = match rng.u8(..20) {
            0 => Plan::Fail,
            1 => Plan::Panic,
            2..4 => Plan::Nest(self.key(rng)),
            _ => Plan::Return,
        };
        self.begin(self.key(rng), plan, rng.u8(..4) == 0)
    }

    /// Changes the source, and invalidates in one of the ways.
    pub fn write(&self, rng: &mut Rng) {
        let Ok(_turn) = self.writing.try_lock() else { return };
        let (key, version) = (self.key(rng) % KEYS, self.version.fetch_add(1, SeqCst) + 1);
        let group = (key % GROUPS) as usize;
        let settled = match rng.u8(..100) {
            0..2 if self.bulk_writes => {
                self.cache.clear();
                &self.settled_groups[..]
            }
            2..4 if self.bulk_writes => {
                self.subject.invalidate_group(key % GROUPS);
                &self.settled_groups[group..=group]
            }
            80.. if self.has_stale => {
                self.subject.expire(key);
                &[]
            }
            way => {
                match way {
                    ..30 => self.subject.insert(key, self.stamp(key, version)),
                    30..80 => self.subject.invalidate(key),
                    80.. => self.subject.expire(key),
                }
                std::slice::from_ref(&self.settled_keys[key as usize])
            }
        };
        settled.iter().for_each(|settled| settled.store(version, Release));
        count(&EVENTS.invalidations);
    }

    /// What must hold once all calls have returned.
    pub fn assert_at_rest(&self) -> Stats {
        let (stats, name) = (self.cache.stats(), self.cache.name());
        assert_eq!(stats.misses, self.runs.load(Relaxed), "{name}: runs");
        if !self.batches {
            assert_eq!(
                stats.hits + stats.waits,
                self.answered.load(Relaxed),
                "{name}: other calls"
            );
        }
        let fits = self.capacity.is_none_or(|capacity| stats.entries <= capacity as u64);
        assert!(fits, "{name} holds {} entries", stats.entries);
        stats
    }
}

/// A job's copy, whose run is not its caller's.
impl Clone for Call {
    fn clone(&self) -> Self {
        count(&EVENTS.jobs);
        Self { ran: AtomicBool::new(false), ..*self }
    }
}

impl Call {
    /// Calls for the keys that share a batch with this one's, which may repeat it.
    pub fn companions(&self) -> [Self; 3] {
        let rng = &mut Rng::new();
        [(); 3].map(|()| self.target.begin(self.target.key(rng), Plan::Return, false))
    }

    pub fn make(&self) {
        self.check(catch_unwind(AssertUnwindSafe(|| self.target.subject.call(self))));
    }

    /// With `polls`, drops the future if that many do not finish it.
    pub async fn make_async(&self, mut polls: Option<u32>) {
        let mut future = AssertUnwindSafe(self.target.subject.call_async(self)).catch_unwind();
        let outcome = poll_fn(|context| match (future.poll_unpin(context), &mut polls) {
            (Poll::Ready(outcome), _) => Poll::Ready(Some(outcome)),
            (Poll::Pending, None) => Poll::Pending,
            (Poll::Pending, Some(..=1)) => Poll::Ready(None),
            (Poll::Pending, Some(polls)) => {
                *polls -= 1;
                context.waker().wake_by_ref();
                Poll::Pending
            }
        });
        match outcome.await {
            Some(outcome) => self.check(outcome),
            None if self.ran.load(Relaxed) => count(&EVENTS.cancelled_runs),
            None => count(&EVENTS.cancelled_waits),
        }
    }

    pub fn check(&self, outcome: thread::Result<Answer>) {
        let Self { target, key, plan, least, .. } = *self;
        let (ran, name) = (self.ran.load(Relaxed), target.cache.name());
        if !ran {
            count(&target.answered);
        }
        match outcome {
            Err(panic) if !panic.is::<Failed>() => resume_unwind(panic),
            Err(_) => assert!(ran && plan == Plan::Panic, "{name}: a panic reached another caller"),
            Ok(Err(Failed)) => assert!(!ran || plan == Plan::Fail, "{name}: a good run failed"),
            Ok(Ok(Stamp { subject, version })) => {
                assert_eq!(subject, target.stamp(key, 0).subject, "{name}: another key's value");
                assert!(
                    version >= least,
                    "{name}: key {key} is at {version}, not {least} or later"
                );
                assert!(version <= target.version.load(SeqCst), "{name}: a value from nowhere");
            }
        }
    }

    fn start(&self) -> Stamp {
        assert!(!self.ran.swap(true, Relaxed), "one call ran its body twice");
        self.read(self.key)
    }

    fn read(&self, key: u64) -> Stamp {
        count(&self.target.runs);
        self.target.stamp(key, self.target.version.load(SeqCst))
    }

    fn finish<T>(&self, stamp: T) -> Result<T, Failed> {
        match self.plan {
            Plan::Return | Plan::Nest(_) => Ok(stamp),
            Plan::Fail => {
                count(&EVENTS.errors);
                Err(Failed)
            }
            Plan::Panic => {
                count(&EVENTS.panics);
                resume_unwind(Box::new(Failed))
            }
        }
    }

    pub fn body(&self) -> Answer {
        let stamp = self.start();
        if self.slow {
            thread::yield_now();
        }
        if let Plan::Nest(key) = self.plan {
            self.target.begin(key, Plan::Return, false).make();
        }
        self.finish(stamp)
    }

    pub async fn body_async(&self) -> Answer {
        self.proceed(self.start()).await
    }

    /// It may run several times in one call.
    pub async fn batch_body(&self, keys: &[u64]) -> Result<Vec<Stamp>, Failed> {
        self.ran.store(true, Relaxed);
        self.proceed(keys.iter().map(|&key| self.read(key)).collect()).await
    }

    async fn proceed<T>(&self, stamp: T) -> Result<T, Failed> {
        if self.slow {
            pause().await;
        }
        if let Plan::Nest(key) = self.plan {
            self.target.begin(key, Plan::Return, true).make_async(None).await;
        }
        self.finish(stamp)
    }
}
