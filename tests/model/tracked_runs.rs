//! Tracked runs that overlap, fail, give up and meet in cycles, against each value's whole history.
//!
//! One thread at a time polls the calls in a random order, and changes inputs in between. Two rules are checked:
//!
//! - No answer was made from a result that was invalidated before the call began.
//! - Every fresh entry was made only from results that are still fresh and current, at any depth.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use fastrand::Rng;
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::BoxFuture;
use memo_runtime::{Cache, ManualClock, invalidate_tag, memoize};
use support::{effort, pause, secs};

/// Level 0 answers through a callback, level 1 is not tracked, and the others are.
const LEVELS: usize = 5;
const KEYS: usize = 3;
const STEPS: usize = 400;
/// Half of the worlds move to a new thread after this many steps, and so to another partition of the
/// dependency graph.
const STEPS_PER_THREAD: usize = 20;
/// In those worlds, calls block for this key alone, and no task runs it. A call would otherwise wait for a
/// task that was last polled on an earlier thread, and nobody would poll it.
const BLOCKING_KEY: usize = 0;
/// Calls that are nested this deep go only to the untracked levels, which ends every cycle.
const MAX_DEPTH: u32 = 4;

/// A key of one cache. A level gets a new cache, with a new number, when its old one is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct Place {
    cache: u64,
    key: usize,
}

/// A value, with its whole history.
#[derive(Debug)]
struct Made {
    place: Place,
    /// When its run began, in the order of events.
    began: u64,
    /// When its own `ttl` ends, in seconds.
    deadline: u64,
    inputs: Vec<Arc<Made>>,
    /// Its run got no value from some call, or began while its cache was disabled.
    is_uncacheable: bool,
    /// It came from `insert`, and so has no tag.
    is_primed: bool,
}

type Answer = Result<Arc<Made>, ()>;

struct Level {
    cache: Cache<usize, Arc<Made>>,
    number: u64,
    ttl: u64,
}

/// What a body needs to know. Only `key` is part of the cache's key.
#[derive(Clone)]
struct Request {
    world: &'static World,
    level: usize,
    owner: Arc<Level>,
    key: usize,
    depth: u32,
}

#[derive(Default)]
struct History {
    now: u64,
    invalidated: HashMap<Place, Vec<u64>>,
    expired: HashMap<Place, u64>,
    tag_invalidations: [Vec<u64>; KEYS],
    disabled: Vec<u64>,
    /// Bodies neither fail, give up nor call upwards.
    is_calm: bool,
}

struct World {
    seed: u64,
    clock: ManualClock,
    has_stale: bool,
    events: AtomicU64,
    runs: AtomicU64,
    rng: Mutex<Rng>,
    levels: Mutex<Vec<Arc<Level>>>,
    history: Mutex<History>,
    /// Calls, background jobs and callbacks that are still to be polled.
    tasks: Mutex<Vec<BoxFuture<'static, ()>>>,
}

#[memoize(cache = request.owner.cache, key = request.key, tags = [request.tag()], callback = done)]
fn by_callback(request: Request, done: impl FnOnce(Arc<Made>) + Send + 'static) {
    let (world, mut made) = (request.world, request.begin());
    let end = move || {
        made.deadline = request.deadline();
        done(Arc::new(made));
    };
    if world.one_in(2) { end() } else { world.spawn(async { end() }.boxed()) }
}

#[memoize(cache = request.owner.cache, key = request.key, tags = [request.tag()])]
fn blocking_leaf(request: Request) -> Answer {
    request.end(request.begin())
}

#[memoize(cache = request.owner.cache, key = request.key, tags = [request.tag()])]
async fn leaf(request: Request) -> Answer {
    request.body(None).await
}

#[memoize(
    cache = request.owner.cache, key = request.key, tags = [request.tag()],
    background = |job| request.world.spawn(job),
)]
async fn leaf_in_background(request: Request) -> Answer {
    request.body(None).await
}

#[memoize(track, cache = request.owner.cache, key = request.key, tags = [request.tag()])]
async fn derived(request: Request) -> Answer {
    request.body(None).await
}

#[memoize(
    track, cache = request.owner.cache, key = request.key, tags = [request.tag()],
    background = |job| request.world.spawn(job),
)]
async fn derived_in_background(request: Request) -> Answer {
    request.body(None).await
}

#[memoize(track, cache = request.owner.cache, key = request.key, tags = [request.tag()])]
fn derived_with_prelude(request: Request) -> BoxFuture<'static, Answer> {
    let early = request.world.call_blocking();
    Box::pin(async move { request.body(Some(early)).await })
}

impl Request {
    fn tag(&self) -> String {
        self.world.tag(self.key)
    }

    fn place(&self) -> Place {
        Place { cache: self.owner.number, key: self.key }
    }

    fn deadline(&self) -> u64 {
        self.world.history().now + self.owner.ttl
    }

    fn begin(&self) -> Made {
        self.world.runs.fetch_add(1, SeqCst);
        Made {
            place: self.place(),
            began: self.world.event(),
            deadline: 0,
            inputs: Vec::new(),
            is_uncacheable: self.world.history().disabled.contains(&self.owner.number),
            is_primed: false,
        }
    }

    fn end(&self, made: Made) -> Answer {
        if self.world.mishap(10) {
            return Err(());
        }
        Ok(Arc::new(Made { deadline: self.deadline(), ..made }))
    }

    /// `early` is the answer to a call that was made before the body's future.
    async fn body(&self, early: Option<Answer>) -> Answer {
        let (world, mut made) = (self.world, self.begin());
        let mut answers = Vec::from_iter(early);
        let calls = if self.level < 2 { 0 } else { 1 + world.below(2) };
        for _ in 0..calls {
            let level = match () {
                () if self.depth >= MAX_DEPTH => world.below(2),
                () if world.mishap(4) => world.below(LEVELS),
                () => world.below(self.level),
            };
            // A callback that gets its value has answered the call, even if nobody listens any more.
            let polls = if level != 0 && world.mishap(8) { world.below(3) } else { usize::MAX };
            // A call that has hit is complete, so the body must not give up on it before a poll.
            let is_polled_late = polls == usize::MAX && world.one_in(2);
            let call = world.call(level, world.below(KEYS), self.depth + 1, is_polled_late);
            answers.extend(give_up_after(polls, call).await);
        }
        for answer in answers {
            match answer {
                Ok(input) => made.inputs.push(input),
                Err(()) => made.is_uncacheable = true,
            }
        }
        for _ in 0..world.below(3) {
            pause().await;
        }
        self.end(made)
    }
}

/// A time-out, which drops `call` if it is pending more than `polls` times.
async fn give_up_after(mut polls: usize, mut call: BoxFuture<'_, Vec<Answer>>) -> Vec<Answer> {
    poll_fn(move |context| match call.poll_unpin(context) {
        Poll::Pending if polls == 0 => Poll::Ready(vec![Err(())]),
        Poll::Pending => {
            polls -= 1;
            Poll::Pending
        }
        ready => ready,
    })
    .await
}

impl Made {
    /// The first value in its history, itself included, for which `test` is true.
    fn find(&self, test: &dyn Fn(&Self) -> bool) -> Option<&Self> {
        if test(self) { Some(self) } else { self.inputs.iter().find_map(|input| input.find(test)) }
    }
}

impl History {
    /// Whether `made` itself was invalidated before the event `before`.
    fn is_invalidated(&self, made: &Made, before: u64) -> bool {
        let reaches = |events: &Vec<u64>| events.iter().any(|&at| made.began < at && at < before);
        self.invalidated.get(&made.place).is_some_and(reaches)
            || (!made.is_primed && reaches(&self.tag_invalidations[made.place.key]))
    }

    /// Whether `made` itself may be part of a fresh entry.
    fn is_current(&self, made: &Made) -> bool {
        !made.is_uncacheable
            && self.now < made.deadline
            && !self.is_invalidated(made, u64::MAX)
            && self.expired.get(&made.place).is_none_or(|&at| at < made.began)
    }
}

/// Calls.
impl World {
    fn request(&'static self, level: usize, key: usize, depth: u32) -> Request {
        let owner = Arc::clone(&self.levels.lock().unwrap()[level]);
        Request { world: self, level, owner, key, depth }
    }

    /// The first rule, for a call that began at the event `began`.
    fn check(&self, began: u64, answer: Answer) -> Answer {
        let (history, seed) = (self.history(), self.seed);
        if let Ok(made) = &answer {
            let outdated = made.find(&|part| history.is_invalidated(part, began));
            assert!(outdated.is_none(), "world {seed}: {made:#?} was served, with {outdated:?}");
        }
        answer
    }

    fn call_blocking(&'static self) -> Answer {
        let key = if self.changes_thread() { BLOCKING_KEY } else { self.below(KEYS) };
        self.check(self.event(), blocking_leaf(self.request(1, key, 0)))
    }

    fn changes_thread(&self) -> bool {
        self.seed % 2 == 1
    }

    /// Calls one of a level's functions. A callback makes a call of its own, and gives both answers.
    fn call(
        &'static self,
        level: usize,
        key: usize,
        depth: u32,
        is_polled_late: bool,
    ) -> BoxFuture<'static, Vec<Answer>> {
        Box::pin(async move {
            let (request, began) = (self.request(level, key, depth), self.event());
            let answer = match (level, self.below(3)) {
                (0, _) => {
                    let (sender, receiver) = oneshot::channel();
                    by_callback(request, move |made| {
                        _ = sender.send(vec![self.check(began, Ok(made)), self.call_blocking()]);
                    });
                    return receiver.await.unwrap_or(vec![Err(())]);
                }
                (1, _) if self.changes_thread() && key == BLOCKING_KEY => blocking_leaf(request),
                (1, 0) if !self.changes_thread() => blocking_leaf(request),
                (1, 1) => leaf(request).await,
                (1, _) => leaf_in_background(request).await,
                (_, 0) => derived(request).await,
                (_, 1) => derived_in_background(request).await,
                (_, _) => {
                    let future = derived_with_prelude(request);
                    if is_polled_late {
                        pause().await;
                    }
                    future.await
                }
            };
            vec![self.check(began, answer)]
        })
    }

    fn spawn(&self, task: BoxFuture<'static, ()>) {
        self.tasks.lock().unwrap().push(task);
    }

    fn take_task(&self) -> Option<BoxFuture<'static, ()>> {
        let mut tasks = self.tasks.lock().unwrap();
        let count = tasks.len();
        (count != 0).then(|| tasks.swap_remove(self.below(count)))
    }

    /// Polls a random task. Returns false if there is none.
    fn poll_a_task(&self) -> bool {
        let Some(mut task) = self.take_task() else { return false };
        if task.poll_unpin(&mut Context::from_waker(Waker::noop())).is_pending() {
            self.spawn(task);
        }
        true
    }

    fn finish_tasks(&self) {
        let has_ended = (0..100_000).any(|_| !self.poll_a_task());
        assert!(has_ended, "world {}: a call hangs", self.seed);
    }
}

impl World {
    fn new(seed: u64) -> &'static Self {
        let world: &Self = Box::leak(Box::new(Self {
            seed,
            clock: ManualClock::new(),
            has_stale: !seed.is_multiple_of(3),
            events: AtomicU64::new(0),
            runs: AtomicU64::new(0),
            rng: Mutex::new(Rng::with_seed(seed)),
            levels: Mutex::default(),
            history: Mutex::default(),
            tasks: Mutex::default(),
        }));
        *world.levels.lock().unwrap() = (0..LEVELS).map(|_| world.new_level()).collect();
        world
    }

    fn new_level(&'static self) -> Arc<Level> {
        let ttl = 10 + self.below(90) as u64;
        let mut builder = Cache::builder().clock(&self.clock).ttl(secs(ttl));
        if self.has_stale && !self.one_in(4) {
            builder = builder.stale(secs(100));
        }
        builder = match self.below(6) {
            0 => builder.capacity(self.below(KEYS)),
            1 => builder.wait(Duration::ZERO),
            2 | 3 => builder.retry_after(secs(3)),
            _ => builder,
        };
        Arc::new(Level { cache: builder.build(), number: self.event(), ttl })
    }

    fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap()
    }

    fn event(&self) -> u64 {
        self.events.fetch_add(1, SeqCst) + 1
    }

    fn below(&self, bound: usize) -> usize {
        self.rng.lock().unwrap().usize(..bound)
    }

    fn one_in(&self, count: usize) -> bool {
        self.below(count) == 0
    }

    fn mishap(&self, one_in: usize) -> bool {
        self.one_in(one_in) && !self.history().is_calm
    }

    fn tag(&self, key: usize) -> String {
        format!("overlapping world {} key {key}", self.seed)
    }

    fn record_invalidation(&self, level: &Level, keys: impl IntoIterator<Item = usize>) {
        for key in keys {
            let place = Place { cache: level.number, key };
            self.history().invalidated.entry(place).or_default().push(self.event());
        }
    }

    fn step(&'static self) {
        let request = self.request(self.below(LEVELS), self.below(KEYS), 0);
        let (owner, cache, key) = (&*request.owner, &request.owner.cache, request.key);
        match self.below(200) {
            0..6 => {
                self.record_invalidation(owner, [key]);
                cache.invalidate(&key);
            }
            6..12 => {
                // Where no stale value can be served, a call must not get an expired one either.
                if !self.has_stale {
                    self.record_invalidation(owner, [key]);
                }
                self.history().expired.insert(request.place(), self.event());
                cache.expire(&key);
            }
            12..14 => {
                self.record_invalidation(owner, [key]);
                let made =
                    Made { deadline: request.deadline(), is_primed: true, ..request.begin() };
                cache.insert(key, Arc::new(made));
            }
            14 => {
                self.history().tag_invalidations[key].push(self.event());
                invalidate_tag(&self.tag(key));
            }
            15 => {
                self.record_invalidation(owner, [key]);
                cache.invalidate_if(|other, _| *other == key);
            }
            16 => {
                self.record_invalidation(owner, 0..KEYS);
                self.history().disabled.push(owner.number);
                cache.set_enabled(false);
            }
            17..24 => {
                self.history().disabled.retain(|&number| number != owner.number);
                cache.set_enabled(true);
            }
            24..26 => self.levels.lock().unwrap()[request.level] = self.new_level(),
            26..32 => {
                let seconds = 1 + self.below(12) as u64;
                self.history().now += seconds;
                self.clock.advance(secs(seconds));
            }
            32..35 => drop(self.take_task()),
            35..60 => self.spawn(self.call(request.level, key, 0, true).map(drop).boxed()),
            _ => _ = self.poll_a_task(),
        }
    }

    /// The second rule. Returns how many fresh tracked entries there are.
    fn audit(&self) -> usize {
        let (levels, history) = (self.levels.lock().unwrap(), self.history());
        let mut tracked_entries = 0;
        for (number, level) in levels.iter().enumerate() {
            for made in (0..KEYS).filter_map(|key| level.cache.get(&key)) {
                let old = made.find(&|part| !history.is_current(part));
                assert!(old.is_none(), "world {}: {made:#?} is fresh, with {old:?}", self.seed);
                tracked_entries += usize::from(number >= 2);
            }
        }
        tracked_entries
    }

    /// Once nothing goes wrong any more, a result is kept again.
    fn recover(&'static self) {
        self.finish_tasks();
        self.history().is_calm = true;
        self.history().disabled.clear();
        let levels = self.levels.lock().unwrap().clone();
        for level in &levels {
            level.cache.set_enabled(true);
            level.cache.set_capacity(KEYS);
            level.cache.clear();
        }
        self.spawn(self.call(LEVELS - 1, 0, 0, false).map(drop).boxed());
        self.finish_tasks();
        let kept = levels[LEVELS - 1].cache.get(&0);
        assert!(kept.is_some(), "world {}: a good result was not kept", self.seed);
        self.levels.lock().unwrap().clear();
    }
}

#[test]
fn no_answer_and_no_entry_outlives_its_history_however_its_calls_have_ended() {
    let (mut tracked_entries, mut runs) = (0, 0);
    for seed in 0..300 * effort() {
        let world = World::new(seed);
        let mut steps = || {
            for _ in 0..STEPS_PER_THREAD {
                world.step();
                tracked_entries += world.audit();
            }
        };
        for _ in 0..STEPS / STEPS_PER_THREAD {
            if world.changes_thread() {
                std::thread::scope(|scope| _ = scope.spawn(&mut steps));
            } else {
                steps();
            }
        }
        world.recover();
        runs += world.runs.load(SeqCst);
    }
    assert!(tracked_entries > 10_000 && runs > 10_000, "{tracked_entries} entries, {runs} runs");
}
