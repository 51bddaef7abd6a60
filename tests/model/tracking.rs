//! Random graphs of tracked functions, against an oracle that knows where each value came from.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use memo_runtime::{Cache, ManualClock, Policy, invalidate_tag, memoize};

use support::effort;

const LEVELS: usize = 5;
const KEYS: usize = 6;
const GROUPS: usize = 3;
const STEPS: usize = 300;
/// Half of the worlds move to a new thread after this many steps, and so to another partition of the
/// dependency graph.
const STEPS_PER_THREAD: usize = 10;
const NEVER: u64 = u64::MAX;

/// A function, which calls only those of lower levels, and a key.
type Call = (usize, usize);

/// A value, with its whole history.
#[derive(Debug)]
struct Made {
    call: Call,
    number: u64,
    /// Orders it among the changes.
    began: u64,
    born: u64,
    /// The first deadline among its inputs when it used them, or zero if one of them failed.
    limit: u64,
    inputs: Vec<Arc<Made>>,
    /// It came from `insert`, and so has no tag.
    primed: bool,
}

type Answer = Result<Arc<Made>, ()>;

struct World {
    seed: u64,
    caches: Vec<Cache<usize, Arc<Made>>>,
    clock: &'static ManualClock,
    now: Cell<u64>,
    ttls: [Cell<u64>; LEVELS],
    /// Whether entries leave for no reason but a change or a `ttl`.
    exact: bool,
    /// What each body reads besides other results. It fails if that is a multiple of 13.
    sources: RefCell<HashMap<Call, u64>>,
    events: Cell<u64>,
    changed: RefCell<HashMap<Call, u64>>,
    /// When the tag of each group of keys was last invalidated.
    tagged: RefCell<[u64; GROUPS]>,
    shortened: [Cell<u64>; LEVELS],
    latest: RefCell<HashMap<Call, Arc<Made>>>,
    runs: RefCell<HashMap<Call, u64>>,
}

#[memoize(cache = world.caches[0], key = key, tags = [world.tag(key)], refresh_if = force)]
fn leaf(world: &World, key: usize, force: bool) -> Answer {
    world.body((0, key))
}

#[memoize(track, cache = world.caches[level], key = key, tags = [world.tag(key)], refresh_if = force)]
fn derived(world: &World, level: usize, key: usize, force: bool) -> Answer {
    world.body((level, key))
}

impl World {
    fn new(seed: u64, rng: &mut Rng) -> Self {
        let (clock, exact) = (&*Box::leak(Box::new(ManualClock::new())), rng.bool());
        let ttls =
            [(); LEVELS].map(|()| Cell::new(if rng.bool() { NEVER } else { rng.u64(5..60) }));
        let cache = |ttl: &Cell<u64>| {
            let mut builder = Cache::builder().clock(clock);
            if ttl.get() != NEVER {
                builder = builder.ttl(Duration::from_secs(ttl.get()));
            }
            match rng.u8(..5) {
                _ if exact => builder,
                0 => builder.idle(Duration::from_secs(rng.u64(1..10))),
                1 => builder.capacity(rng.usize(..4)).policy(Policy::Lru),
                2 => builder.capacity(rng.usize(..4)),
                _ => builder,
            }
        };
        let caches = ttls.iter().map(cache).map(|builder| builder.build()).collect();
        let (now, events, tagged, shortened) = Default::default();
        let (sources, changed, latest, runs) = Default::default();
        Self {
            seed,
            caches,
            clock,
            now,
            ttls,
            exact,
            sources,
            events,
            changed,
            tagged,
            shortened,
            latest,
            runs,
        }
    }

    fn tag(&self, key: usize) -> String {
        format!("world {} group {}", self.seed, key % GROUPS)
    }

    fn event(&self) -> u64 {
        self.events.replace(self.events.get() + 1) + 1
    }

    fn deadline(&self, made: &Made) -> u64 {
        made.born.saturating_add(self.ttls[made.call.0].get()).min(made.limit)
    }

    /// Whether it, or anything that it was made from, has changed since.
    fn is_outdated(&self, made: &Made) -> bool {
        let by_input = |input: &Arc<Made>| {
            self.is_outdated(input) || self.exact && self.shortened[input.call.0].get() > made.began
        };
        self.changed.borrow().get(&made.call).is_some_and(|&changed| changed > made.began)
            || !made.primed && self.tagged.borrow()[made.call.1 % GROUPS] > made.began
            || made.inputs.iter().any(by_input)
    }

    /// The rule.
    fn may_serve(&self, made: &Made) -> bool {
        fn is_fresh(world: &World, made: &Made) -> bool {
            world.now.get() < world.deadline(made)
                && made.inputs.iter().all(|input| is_fresh(world, input))
        }
        !self.is_outdated(made) && is_fresh(self, made)
    }

    /// Which calls it makes depends on its source and on the answers so far.
    fn body(&self, call @ (level, key): Call) -> Answer {
        *self.runs.borrow_mut().entry(call).or_default() += 1;
        let source = self.sources.borrow().get(&call).copied().unwrap_or(1);
        let mut number = Rng::with_seed(self.seed << 32 ^ source << 8 ^ key as u64).u64(..);
        let (began, mut limit, mut inputs) = (self.event(), NEVER, Vec::new());
        for _ in 0..if level == 0 { 0 } else { 1 + number % 3 } {
            let rng = &mut Rng::with_seed(number);
            let input = self.call((rng.usize(..level), rng.usize(..KEYS)), false);
            number = rng.u64(..) ^ input.as_ref().map_or(0, |input| input.number);
            limit = limit.min(input.as_ref().map_or(0, |input| self.deadline(input)));
            inputs.extend(input);
        }
        if source.is_multiple_of(13) {
            return Err(());
        }
        Ok(self.keep(Made {
            call,
            number,
            began,
            born: self.now.get(),
            limit,
            inputs,
            primed: false,
        }))
    }

    fn keep(&self, made: Made) -> Arc<Made> {
        let made = Arc::new(made);
        self.latest.borrow_mut().insert(made.call, Arc::clone(&made));
        made
    }

    /// Calls the function, and checks the answer and whether the body ran.
    fn call(&self, call @ (level, key): Call, force: bool) -> Answer {
        let runs = || self.runs.borrow().get(&call).copied();
        let (runs_before, began) = (runs(), self.event());
        let kept = self.latest.borrow().get(&call).filter(|made| self.may_serve(made)).cloned();
        let answer =
            if level == 0 { leaf(self, key, force) } else { derived(self, level, key, force) };
        let seed = self.seed;
        if runs() == runs_before {
            let same = kept.zip(answer.clone().ok()).is_some_and(|(a, b)| Arc::ptr_eq(&a, &b));
            assert!(same && !force, "world {seed}: {call:?} outlived its inputs: {answer:#?}");
        } else if force && answer.is_ok() {
            self.changed.borrow_mut().insert(call, began);
        } else if !force && self.exact {
            assert!(kept.is_none(), "world {seed}: {call:?} ran again for nothing: {kept:#?}");
        }
        answer
    }

    /// Gives new sources to the calls that are `chosen`, which the caller then invalidates.
    fn change(&self, rng: &mut Rng, chosen: impl Fn(Call) -> bool) {
        let all = (0..LEVELS).flat_map(|level| (0..KEYS).map(move |key| (level, key)));
        for call in all.filter(|&call| chosen(call)) {
            self.sources.borrow_mut().insert(call, rng.u64(1..40));
            self.changed.borrow_mut().insert(call, self.event());
        }
    }

    fn step(&self, rng: &mut Rng) {
        let call @ (level, key) = (rng.usize(..LEVELS), rng.usize(..KEYS));
        let cache = &self.caches[level];
        match rng.u8(..100) {
            0..10 => {
                self.change(rng, |other| other == call);
                // These caches have no stale period, so the two must do the same.
                _ = if rng.bool() { cache.invalidate(&key) } else { cache.expire(&key) };
            }
            10..15 => {
                self.change(rng, |other| other == call);
                let (number, began, born) = (rng.u64(..), self.event(), self.now.get());
                let made = Made {
                    call,
                    number,
                    began,
                    born,
                    limit: NEVER,
                    inputs: Vec::new(),
                    primed: true,
                };
                cache.insert(key, self.keep(made));
            }
            15 => {
                self.change(rng, |other| other.0 == level);
                cache.clear();
            }
            16 => {
                self.tagged.borrow_mut()[key % GROUPS] = self.event();
                invalidate_tag(&self.tag(key));
            }
            17..19 => {
                self.change(rng, |other| other.0 == level && other.1 % 2 == key % 2);
                cache.invalidate_if(|other, _| other % 2 == key % 2);
            }
            19 => {
                let ttl = self.ttls[level].get().min(60).saturating_sub(rng.u64(1..5)).max(2);
                if ttl < self.ttls[level].replace(ttl) {
                    self.shortened[level].set(self.event());
                }
                cache.set_ttl(Duration::from_secs(ttl));
            }
            20..25 => _ = self.call(call, true),
            25..33 => {
                let seconds = rng.u64(1..6);
                self.now.set(self.now.get() + seconds);
                self.clock.advance(Duration::from_secs(seconds));
            }
            33 => cache.sweep(),
            _ => _ = self.call(call, false),
        }
    }
}

#[test]
fn every_answer_obeys_the_rule_and_only_what_a_change_reaches_runs_again() {
    let (mut hits, mut evictions) = (0, 0);
    for seed in 0..200 * effort() {
        let rng = &mut Rng::with_seed(seed);
        let mut world = World::new(seed, rng);
        if seed % 2 == 0 {
            (0..STEPS).for_each(|_| world.step(rng));
        } else {
            for _ in 0..STEPS / STEPS_PER_THREAD {
                let (world, rng) = (&mut world, &mut *rng);
                let steps = move || (0..STEPS_PER_THREAD).for_each(|_| world.step(rng));
                std::thread::scope(|scope| _ = scope.spawn(steps));
            }
        }
        hits += world.caches[LEVELS - 1].stats().hits;
        evictions += world.caches[1].stats().evictions;
    }
    assert!(hits > 1000 && evictions > 1000, "{hits} hits, {evictions} evictions");
}
