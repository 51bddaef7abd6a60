// The fixed part of the programs that `pairs.rs` writes: the body that every case shares, and a
// check of each option's effect that holds whichever other option stands beside it.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, DefaultHasher};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, mpsc};
use std::time::Duration;

use memo_runtime::{self as renamed, AnyCache, Cache, ManualClock, memoize};
use support::{Log, PATIENCE, elsewhere, eventually, finish, panics, pause, secs};

// The low bits of an id say how the options treat it.
const IGNORED_BY_KEY: u32 = 1;
const IGNORED_BY_EQ: u32 = 2;
const UNWANTED: u32 = 4;
const BRIEF: u32 = 8;
const HEAVY: u32 = 16;
const PRECIOUS: u32 = 32;
const SLOW: u32 = 64;
const REVOKED: u32 = 128;

static CLOCK: ManualClock = ManualClock::new();
static RUNS: AtomicU32 = AtomicU32::new(0);
static HASHES: AtomicU32 = AtomicU32::new(0);
static JOBS: AtomicU32 = AtomicU32::new(0);
static OUTDATED: AtomicU32 = AtomicU32::new(0);
static REJECTED_RUN: AtomicU32 = AtomicU32::new(u32::MAX);
static ERROR_COPIES: AtomicU32 = AtomicU32::new(0);
static FAIL_NEXT_RUN: AtomicBool = AtomicBool::new(false);
static DURING_NEXT_RUN: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
static EVICTED: Log<u32> = Log::new();

#[derive(Clone, Copy, Debug, PartialEq)]
struct Value {
    id: u32,
    run: u32,
}

type Answer = Result<Value, Value>;
type Map = BTreeMap<u32, Value>;

/// What a batch returns.
trait Values {
    fn of(values: Vec<Value>) -> Self;
    fn listed(self) -> Vec<Value>;
}

impl Values for Vec<Value> {
    fn of(values: Vec<Value>) -> Self {
        values
    }

    fn listed(self) -> Vec<Value> {
        self
    }
}

impl Values for Map {
    fn of(values: Vec<Value>) -> Self {
        values.into_iter().map(|value| (value.id, value)).collect()
    }

    fn listed(self) -> Vec<Value> {
        self.into_values().collect()
    }
}

/// A refresh. It runs on another thread, but before its caller returns.
trait Job: Sized + Send + 'static {
    fn work(self);

    fn run(self) {
        JOBS.fetch_add(1, SeqCst);
        elsewhere(|| self.work());
    }
}

impl Job for Box<dyn FnOnce() + Send> {
    fn work(self) {
        self();
    }
}

impl Job for Pin<Box<dyn Future<Output = ()> + Send>> {
    fn work(self) {
        finish(self);
    }
}

/// As [`Job::run`], on the caller's thread.
fn run_local_job(job: Pin<Box<dyn Future<Output = ()>>>) {
    JOBS.fetch_add(1, SeqCst);
    finish(job);
}

fn own<K: 'static, V: 'static>() -> Cache<K, V> {
    Cache::builder().ttl(secs(60)).stale(secs(100)).clock(&CLOCK).build()
}

/// Lets one spelling of a closure serve every form that the key or the value takes.
trait HasId {
    fn id(&self) -> u32;

    fn is(&self, bits: u32) -> bool {
        self.id() & bits != 0
    }
}

macro_rules! has_id {
    ($($type:ty: $pattern:pat => $id:expr;)*) => {$(
        impl HasId for $type {
            fn id(&self) -> u32 {
                match *self {
                    $pattern => $id,
                }
            }
        }
    )*};
}

has_id! {
    u32: id => id;
    (u32, u32): (id, _) => id;
    &[u32]: ids => ids[0];
    Value: value => value.id;
    Option<Value>: value => value.unwrap().id;
    Answer: Ok(value) | Err(value) => value.id;
}

trait HasRun {
    fn run(&self) -> u32;
}

impl HasRun for Value {
    fn run(&self) -> u32 {
        self.run
    }
}

impl HasRun for Answer {
    fn run(&self) -> u32 {
        let (Ok(value) | Err(value)) = self;
        value.run
    }
}

/// The same as the fixed `ttl`, but for a brief id.
fn lifetime(id: u32) -> Duration {
    secs(if id.is(BRIEF) { 10 } else { 60 })
}

fn copy_error(error: &Value) -> Value {
    ERROR_COPIES.fetch_add(1, SeqCst);
    *error
}

#[derive(Clone)]
struct CountingHasher;

impl BuildHasher for CountingHasher {
    type Hasher = DefaultHasher;

    fn build_hasher(&self) -> DefaultHasher {
        HASHES.fetch_add(1, SeqCst);
        DefaultHasher::new()
    }
}

#[memoize(handle)]
fn input(_id: u32) {}

fn body(id: u32, _noise: u32) -> Answer {
    input(id);
    let run = RUNS.fetch_add(1, SeqCst);
    let fails = FAIL_NEXT_RUN.swap(false, SeqCst);
    let interruption = DURING_NEXT_RUN.lock().unwrap().take();
    if let Some(interruption) = interruption {
        interruption();
    }
    if id.is(SLOW) {
        std::thread::sleep(Duration::from_millis(30));
        CLOCK.advance(Duration::from_millis(30));
    }
    let value = Value { id, run };
    if fails { Err(value) } else { Ok(value) }
}

fn bodies<C: Values>(ids: &[u32], noise: u32) -> Result<C, Value> {
    ids.iter().map(|&id| body(id, noise)).collect::<Result<_, _>>().map(C::of)
}

fn is_outdated(id: impl HasId) -> bool {
    OUTDATED.compare_exchange(id.id(), 0, SeqCst, SeqCst).is_ok()
}

fn awaited<T>(future: Pin<Box<dyn Future<Output = T> + Send + '_>>) -> T {
    finish(future)
}

fn called_back(call: impl FnOnce(Box<dyn FnOnce(Answer) + Send>)) -> Answer {
    let (sender, receiver) = mpsc::channel();
    call(Box::new(move |answer| sender.send(answer).unwrap()));
    receiver.recv_timeout(PATIENCE).unwrap()
}

/// An id that no cache has seen.
fn fresh() -> u32 {
    (run!() as u32) << 8
}

#[derive(Clone, Copy)]
struct Subject {
    module: &'static str,
    pair: [&'static str; 2],
    traits: &'static [&'static str],
    function: fn(u32, u32) -> Answer,
    batch: Option<fn(&[u32], u32) -> Vec<Value>>,
    /// Removes an id through the handle or the user's own cache.
    forget: fn(u32),
}

impl Subject {
    fn has(self, name: &str) -> bool {
        self.traits.contains(&name)
    }

    fn call(self, id: u32) -> Answer {
        (self.function)(id, 0)
    }

    fn runs_with(self, id: u32, noise: u32) -> bool {
        let before = RUNS.load(SeqCst);
        let _ = (self.function)(id, noise);
        RUNS.load(SeqCst) != before
    }

    fn runs(self, id: u32) -> bool {
        self.runs_with(id, 0)
    }

    fn runs_after(self, seconds: u64, id: u32) -> bool {
        CLOCK.advance(secs(seconds));
        self.runs(id)
    }

    /// Calls the function with a fresh id that has these bits.
    fn enter(self, bits: u32) -> u32 {
        let id = fresh() | bits;
        assert!(self.runs(id));
        id
    }

    fn enter_many<const N: usize>(self) -> [u32; N] {
        std::array::from_fn(|_| self.enter(0))
    }

    /// What another thread gets for `id` while this one is running the body for it.
    fn overlap(self, id: u32) -> Answer {
        let (sender, receiver) = mpsc::channel();
        let other = move || sender.send(elsewhere(move || self.call(id))).unwrap();
        *DURING_NEXT_RUN.lock().unwrap() = Some(Box::new(other));
        assert!(self.runs(id));
        receiver.try_recv().unwrap()
    }

    /// Runs `check` where the cache lasts, which for a `scoped` one is inside a call.
    fn inside_scope(self, check: impl FnOnce() + Send + 'static) {
        if !self.has("scoped") {
            return check();
        }
        *DURING_NEXT_RUN.lock().unwrap() = Some(Box::new(check));
        let id = self.enter(0);
        assert!(self.runs(id));
    }

    fn listed(self) -> Option<AnyCache> {
        let (_, case) = self.module.split_once("::").unwrap();
        let name = match self.has("name") {
            true => format!("named {case}"),
            false => format!("{}::f", self.module),
        };
        let mut caches = memo_runtime::caches().into_iter();
        caches.find(|cache| cache.name() == name)
    }

    fn check_memoizes(self) {
        let id = fresh();
        let first = self.call(id);
        assert_eq!(first.unwrap().id, id);
        assert_eq!([self.call(id), self.call(id)], [first, first]);
        let ignores_noise = self.has("key") || self.has("skip") || self.has("eq");
        assert_eq!(self.runs_with(id, 1), !ignores_noise);

        FAIL_NEXT_RUN.store(true, SeqCst);
        let failed = self.enter(0);
        assert_eq!(self.call(failed).is_err(), self.has("cache_errors") || self.has("retry_after"));
    }

    fn check(self, option: &str) {
        // Hit twice, so that any faster path for repeated hits is in use.
        let id = self.enter(0);
        let old = self.call(id);
        assert!(!self.runs(id));
        match option {
            // `check_memoizes` and `inside_scope` have shown these.
            "skip" | "scoped" | "cache_errors" | "callback" | "crate" => {}
            "key" => assert!(!self.runs(id | IGNORED_BY_KEY)),
            "eq" => assert!(!self.runs(id | IGNORED_BY_EQ)),
            "cache_if" => assert!(self.runs(self.enter(UNWANTED))),
            "weight" => assert!(self.runs(self.enter(HEAVY))),
            "local" => assert!(elsewhere(move || self.runs(id)) && !self.runs(id)),
            "name" => assert_eq!(self.listed().is_some(), !self.has("local")),
            "ttl" | "clock" => {
                let runs = [30, 29, 1].map(|seconds| self.runs_after(seconds, id));
                assert_eq!(runs, [false, false, true]);
            }
            "idle" => {
                assert!(!self.runs_after(39, id) && !self.runs_after(20, id));
                assert!(self.runs_after(40, self.enter(0)));
            }
            "expires" => {
                let id = self.enter(BRIEF);
                assert!(!self.runs_after(9, id) && self.runs_after(1, id));
            }
            "stale" => {
                CLOCK.advance(secs(60));
                if !self.has("cache_errors") {
                    FAIL_NEXT_RUN.store(true, SeqCst);
                    assert_eq!(self.call(id), old);
                    CLOCK.advance(secs(30));
                }
                if !self.has("local") {
                    assert_eq!(self.overlap(id), old);
                }
                assert_ne!(self.call(id), old);
            }
            "background" | "background_local" => {
                CLOCK.advance(secs(60));
                let jobs = JOBS.load(SeqCst);
                assert_eq!((self.call(id), JOBS.load(SeqCst)), (old, jobs + 1));
                assert_ne!(self.call(id), old);
            }
            "jitter" => {
                let expires_early = |_| {
                    let id = self.enter(0);
                    assert!(!self.runs_after(30, id));
                    CLOCK.advance(Duration::from_millis(29_750));
                    self.runs(id)
                };
                let early: Vec<bool> = (0..40).map(expires_early).collect();
                assert!(early.contains(&true) && early.contains(&false));
            }
            "retry_after" => {
                FAIL_NEXT_RUN.store(true, SeqCst);
                let id = self.enter(0);
                assert!(!self.runs_after(29, id) && self.runs_after(1, id));
            }
            "batch" | "in_order" => {
                let (new, run) = (fresh(), RUNS.load(SeqCst));
                assert_eq!(self.batch.unwrap()(&[id, new], 0), [old.unwrap(), Value { id: new, run }]);
                assert!(!self.runs(new));
            }
            "sweep" => {
                let cache = self.listed().unwrap();
                assert!(cache.len() > 0);
                CLOCK.advance(secs(1000));
                eventually(|| cache.len() == 0);
            }
            "wait" => {
                let next = RUNS.load(SeqCst);
                assert_eq!(self.overlap(fresh()).unwrap().run, next + 1);
            }
            "refresh_if" => {
                OUTDATED.store(id, SeqCst);
                let new = self.call(id);
                assert!(new != old && self.call(id) == new);
            }
            "capacity" | "adaptive" => {
                let ids = self.enter_many::<20>();
                assert!(!self.runs(ids[19]));
                assert!(ids.iter().filter(|&&id| !self.runs(id)).count() <= 4);
            }
            "lru" => {
                let [a, b, c, d] = self.enter_many();
                assert!(!self.runs(a));
                let e = self.enter(0);
                assert!(![c, d, a, e].iter().any(|&id| self.runs(id)));
                assert!([b, c, d, a, e].iter().all(|&id| self.runs(id)));
            }
            "cost" | "importance" => {
                let id = self.enter(if option == "cost" { SLOW } else { PRECIOUS });
                self.enter_many::<8>();
                assert!(!self.runs(id));
            }
            "on_evict" => {
                let ids = self.enter_many::<20>();
                let evicted = EVICTED.take();
                let times = ids.map(|id| evicted.iter().filter(|&&gone| gone == id).count());
                assert!(times.iter().all(|&times| times <= 1));
                assert!(times.iter().sum::<usize>() >= 16 && times[19] == 0);
            }
            "last" => {
                self.enter(0);
                assert!(self.runs(id));
            }
            "cache" | "handle" => {
                (self.forget)(id);
                assert!(self.runs(id));
            }
            "track" => {
                input::invalidate(fresh());
                assert!(!self.runs(id));
                input::invalidate(id);
                assert!(self.runs(id));
            }
            "tags" => {
                memo_runtime::invalidate_tag(&format!("id:{}", fresh()));
                assert!(!self.runs(id));
                memo_runtime::invalidate_tag(&format!("id:{id}"));
                assert!(self.runs(id));
            }
            "valid_if" => {
                REJECTED_RUN.store(self.call(id).unwrap().run, SeqCst);
                assert_eq!([self.runs(id), self.runs(id)], [true, false]);
            }
            "clone_error" => {
                let (id, before) = (fresh(), ERROR_COPIES.load(SeqCst));
                FAIL_NEXT_RUN.store(true, SeqCst);
                assert_eq!(self.call(id).unwrap_err().id, id);
                let is_remembered = self.has("retry_after");
                assert_eq!(ERROR_COPIES.load(SeqCst) - before, u32::from(is_remembered));
                assert_eq!(self.runs(id), !is_remembered);
            }
            "stale_if" => {
                for (bits, is_served) in [(0, true), (REVOKED, false)] {
                    let id = self.enter(bits);
                    CLOCK.advance(secs(if self.has("idle") { 41 } else { 61 }));
                    FAIL_NEXT_RUN.store(true, SeqCst);
                    // A job's caller gets the old value before the refresh has failed.
                    let is_job = self.has("background") || self.has("background_local");
                    assert_eq!(self.call(id).is_ok(), is_served || is_job);
                    FAIL_NEXT_RUN.store(true, SeqCst);
                    assert_eq!(self.call(id).is_ok(), is_served);
                    FAIL_NEXT_RUN.store(false, SeqCst);
                }
            }
            "ttl_argument" => {
                let id = self.enter(BRIEF);
                assert!(!self.runs_after(9, id));
                assert!(self.runs_after(1, id));
            }
            "hasher" => {
                let before = HASHES.load(SeqCst);
                self.enter(0);
                assert_ne!(HASHES.load(SeqCst), before);
            }
            _ => panic!("{option} has no check"),
        }
    }
}

fn main() {
    let mut passed = 0;
    for subject in SUBJECTS {
        let check = move || {
            subject.check_memoizes();
            subject.pair.iter().for_each(|option| subject.check(option));
        };
        if panics(|| elsewhere(move || subject.inside_scope(check))) {
            eprintln!("{} failed", subject.module);
        } else {
            passed += 1;
        }
    }
    println!("{passed}");
    assert_eq!(passed, SUBJECTS.len());
}
