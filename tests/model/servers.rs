//! Plain calls, jobs and batches on one cache that has `stale`, `jitter` and `retry_after`.
//!
//! Time passes a tick at a time, so the model sees in which one each entry's jitter ends it.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use fastrand::Rng;
use memo_runtime::{Cache, ManualClock, memoize};

use crate::options::TICK;
use support::effort;

const KEYS: u8 = 5;
// In ticks.
const TTL: u32 = 8;
const JITTER: u32 = 3;
const STALE: u32 = 6;
const RETRY_AFTER: u32 = 4;

type Shared = Arc<Cache<u8, u32>>;
type Job = Box<dyn FnOnce() + Send>;

/// What the next body does.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Plan {
    Return,
    Fail,
    Panic,
    /// Invalidates its first key, and returns.
    Invalidate,
}

thread_local! {
    /// With the value or error of the step.
    static PLAN: RefCell<(Plan, u32)> = const { RefCell::new((Plan::Return, 0)) };
    static ASKED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static SPAWNED: RefCell<Vec<Job>> = const { RefCell::new(Vec::new()) };
}

fn body(cache: &Shared, keys: &[u8]) -> Result<u32, u32> {
    ASKED.with_borrow_mut(|asked| asked.extend(keys));
    let (plan, number) = PLAN.with_borrow(Clone::clone);
    match plan {
        Plan::Return => {}
        Plan::Fail => return Err(number),
        Plan::Panic => resume_unwind(Box::new(plan)),
        Plan::Invalidate => _ = cache.invalidate(&keys[0]),
    }
    Ok(number)
}

#[memoize(cache = cache, skip(force), refresh_if = force)]
fn plain(cache: &Shared, key: u8, force: bool) -> Result<u32, u32> {
    body(cache, &[key])
}

#[memoize(cache = cache, background = |job| SPAWNED.with_borrow_mut(|jobs| jobs.push(job)))]
fn behind(cache: &Shared, key: u8) -> Result<u32, u32> {
    body(cache, &[key])
}

/// Cannot be repeated.
#[derive(Debug, PartialEq)]
struct Unique;

#[memoize(cache = cache, batch = keys, in_order)]
fn many(cache: &Shared, keys: &[u8]) -> Result<Vec<u32>, Unique> {
    body(cache, keys).map(|value| vec![value; keys.len()]).map_err(|_| Unique)
}

/// `None` if the body panics.
fn caught<T>(call: impl FnOnce() -> T) -> Option<T> {
    match catch_unwind(AssertUnwindSafe(call)) {
        Err(panic) if !panic.is::<Plan>() => resume_unwind(panic),
        outcome => outcome.ok(),
    }
}

#[derive(Clone, Copy)]
struct Entry {
    value: u32,
    born: u32,
    expired: Option<u32>,
}

struct Failure {
    /// The step in which its run was claimed.
    claimed: u32,
    until: u32,
    error: Option<u32>,
}

/// All that the model knows of one key.
#[derive(Default)]
struct Key {
    entry: Option<Entry>,
    failures: Vec<Failure>,
    /// The step in which the job that holds the claim was made.
    job: Option<u32>,
}

impl Key {
    fn value(&self) -> Option<u32> {
        Some(self.entry?.value)
    }

    /// The value, if a caller gets it and starts no refresh.
    fn hit(&self) -> Option<u32> {
        let fresh = self.entry?.expired.is_none();
        self.value().filter(|_| fresh || self.job.is_some() || !self.failures.is_empty())
    }

    fn error(&self) -> Option<u32> {
        let last = self.failures.iter().max_by_key(|failure| failure.claimed);
        last.filter(|_| self.entry.is_none())?.error
    }
}

struct Trial {
    cache: Shared,
    clock: &'static ManualClock,
    keys: [Key; KEYS as usize],
    /// By the step in which each was made.
    jobs: BTreeMap<u32, (u8, Job)>,
    now: u32,
    step: u32,
    plan: Plan,
    /// The keys for which the body should have run in this step.
    asked: Vec<u8>,
    hits: u64,
    misses: u64,
    failures: u64,
}

impl Trial {
    fn new() -> Self {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let builder = Cache::builder().ttl(TICK * TTL).jitter(TICK * JITTER).stale(TICK * STALE);
        Self {
            cache: builder.retry_after(TICK * RETRY_AFTER).clock(clock).build().into(),
            clock,
            keys: Default::default(),
            jobs: BTreeMap::new(),
            now: 0,
            step: 0,
            plan: Plan::Return,
            asked: Vec::new(),
            hits: 0,
            misses: 0,
            failures: 0,
        }
    }

    fn key(&mut self, key: u8) -> &mut Key {
        &mut self.keys[usize::from(key)]
    }

    fn store(&mut self, key: u8) {
        let entry = Some(Entry { value: self.step, born: self.now, expired: None });
        *self.key(key) = Key { entry, ..Key::default() };
    }

    /// Notes a run that was claimed in step `claimed`. It `refreshes` a stale value, or is forced.
    fn run(&mut self, key: u8, claimed: u32, refreshes: bool, error: Option<u32>) {
        let (plan, first, until) = (self.plan, self.asked.is_empty(), self.now + RETRY_AFTER);
        self.asked.push(key);
        self.misses += 1;
        self.failures += u64::from(matches!(plan, Plan::Fail | Plan::Panic));
        let known = self.key(key);
        match plan {
            Plan::Invalidate if first => *known = Key::default(),
            Plan::Return | Plan::Invalidate => self.store(key),
            Plan::Panic => {
                known.failures.extend(refreshes.then_some(Failure { claimed, until, error: None }))
            }
            Plan::Fail => {
                let kept = error.is_some() || known.entry.is_some();
                known.failures =
                    kept.then_some(Failure { claimed, until, error }).into_iter().collect();
            }
        }
    }

    /// Notes a caller's own run, and returns what it gets for the key: `None` for a panic.
    fn call(&mut self, key: u8, error: Option<u32>) -> Option<Result<u32, u32>> {
        let (step, stale) = (self.step, self.key(key).value());
        self.key(key).job = None;
        self.run(key, step, stale.is_some(), error);
        match self.plan {
            Plan::Panic => None,
            Plan::Fail => Some(stale.ok_or(step)),
            _ => Some(Ok(step)),
        }
    }

    fn single(&mut self, key: u8, in_background: bool) {
        let (cache, step) = (&self.cache, self.step);
        let answer =
            caught(|| if in_background { behind(cache, key) } else { plain(cache, key, false) });
        let (mut spawned, known) = (SPAWNED.take(), self.key(key));
        let mut hit = known.hit().map(Ok).or(known.error().map(Err));
        if let (None, Some(stale), true) = (hit, known.value(), in_background) {
            (known.job, hit) = (Some(step), Some(Ok(stale)));
            self.jobs.insert(step, (key, spawned.pop().expect("a refresh is due")));
        }
        self.hits += u64::from(hit.is_some());
        assert_eq!((answer, spawned.len()), (hit.or_else(|| self.call(key, Some(step))), 0));
    }

    fn force(&mut self, key: u8) {
        let (answer, step) = (caught(|| plain(&self.cache, key, true)), self.step);
        self.key(key).failures.clear();
        self.run(key, step, false, Some(step));
        let result = if self.plan == Plan::Fail { Err(step) } else { Ok(step) };
        assert_eq!(answer, (self.plan != Plan::Panic).then_some(result));
    }

    fn batch(&mut self, keys: &[u8]) {
        let (answer, mut each) = (caught(|| many(&self.cache, keys)), BTreeMap::new());
        for &key in keys {
            each.entry(key).or_insert_with(|| {
                let hit = self.key(key).hit().inspect(|_| self.hits += 1);
                hit.map(Ok).or_else(|| self.call(key, None))
            });
        }
        let all: Option<Vec<Result<u32, u32>>> = keys.iter().map(|key| each[key]).collect();
        assert_eq!(
            answer,
            all.map(|all| all.into_iter().map(|it| it.map_err(|_| Unique)).collect())
        );
    }

    fn end_job(&mut self, made: u32, runs: bool) {
        let (key, job) = self.jobs.remove(&made).expect("it is queued");
        let (step, known) = (self.step, self.key(key));
        let has_claim = known.job.take_if(|job| *job == made).is_some() && known.entry.is_some();
        if runs {
            job();
        }
        if runs && has_claim {
            self.run(key, made, true, Some(step));
        }
    }

    fn tick(&mut self) {
        self.clock.advance(TICK);
        self.now += 1;
        for (key, known) in (0..).zip(&mut self.keys) {
            known.failures.retain(|failure| self.now < failure.until);
            if let Some(entry @ Entry { expired: None, .. }) = &mut known.entry {
                let (age, found) = (self.now - entry.born, self.cache.get(&key));
                let allowed = if found.is_some() { age < TTL } else { age >= TTL - JITTER };
                assert!(
                    allowed && found.is_none_or(|value| value == entry.value),
                    "{found:?} at {age}"
                );
                self.hits += u64::from(found.is_some());
                entry.expired = found.is_none().then_some(self.now);
            }
            known.entry.take_if(|entry| entry.expired.is_some_and(|at| self.now >= at + STALE));
        }
    }

    fn take_step(&mut self, rng: &mut Rng) {
        let plans =
            [Plan::Return, Plan::Return, Plan::Fail, Plan::Fail, Plan::Panic, Plan::Invalidate];
        (self.step, self.plan) = (self.step + 1, plans[rng.usize(..plans.len())]);
        PLAN.set((self.plan, self.step));
        let (key, job) = (rng.u8(..KEYS), rng.choice(self.jobs.keys().copied()));
        match (rng.u8(..100), job) {
            (0..12, _) => self.single(key, false),
            (12..40, _) => self.single(key, true),
            (40..50, _) => {
                self.batch(&(0..rng.u8(..6)).map(|_| rng.u8(..KEYS)).collect::<Vec<u8>>())
            }
            (50..54, _) => self.force(key),
            (way @ 54..62, Some(job)) => self.end_job(job, way > 55),
            (62..64, _) => {
                assert_eq!(
                    self.cache.invalidate(&key),
                    std::mem::take(self.key(key)).entry.is_some()
                );
            }
            (64..66, _) => {
                self.cache.insert(key, self.step);
                self.store(key);
            }
            (66, _) => {
                self.cache.clear();
                self.keys = Default::default();
            }
            (67..70, _) => {
                self.cache.sweep();
                assert_eq!(self.cache.len(), self.keys.iter().filter_map(Key::value).count());
            }
            _ => self.tick(),
        }
        assert_eq!(ASKED.take(), std::mem::take(&mut self.asked), "the keys that ran");
        let stats = self.cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.failures, stats.waits),
            (self.hits, self.misses, self.failures, 0)
        );
    }
}

#[test]
fn calls_jobs_and_batches_follow_the_model() {
    for seed in 0..20 * effort() {
        let (mut trial, rng) = (Trial::new(), &mut Rng::with_seed(seed));
        let steps = catch_unwind(AssertUnwindSafe(|| (0..2000).for_each(|_| trial.take_step(rng))));
        assert!(
            steps.is_ok(),
            "seed {seed} fails at step {}, which plans {:?}",
            trial.step,
            trial.plan
        );
    }
}
