//! `track`: a change to an input against the runs, hits and completions of what is made from it.

use std::pin::pin;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Waker};
use std::time::Duration;

use shuttle::future::{block_on, yield_now};

use super::{Count, explore, pause, together};
use crate::track::WholeGraph;
use crate::{Cache, ManualClock, invalidate_tag, memoize};

/// Two inputs, an entry made from both, and one made from that.
struct Chain {
    sources: [Count; 2],
    /// For each source, a number whose invalidation has returned.
    settled: [AtomicU32; 2],
    inputs: Cache<usize, u32>,
    middle: Cache<(), [u32; 2]>,
    top: Cache<(), [u32; 2]>,
}

impl Chain {
    /// The inputs and the middle have room for `capacity` entries.
    fn new(capacity: usize) -> Self {
        Self {
            sources: Default::default(),
            settled: Default::default(),
            inputs: Cache::builder().capacity(capacity).build(),
            middle: Cache::builder().capacity(capacity).build(),
            top: Cache::new(),
        }
    }

    #[memoize(crate = crate, cache = self.inputs, tags = [at], skip(force), refresh_if = force)]
    fn input(&self, at: usize, force: bool) -> u32 {
        let number = self.sources[at].get();
        pause();
        number
    }

    #[memoize(crate = crate, track, cache = self.middle)]
    async fn middle(&self) -> [u32; 2] {
        let first = self.input(0, false);
        yield_now().await;
        [first, self.input(1, false)]
    }

    #[memoize(crate = crate, track, cache = self.top)]
    fn top(&self) -> [u32; 2] {
        let both = block_on(self.middle());
        pause();
        both
    }

    /// No answer may be older than a change that had returned when its call began.
    fn read(&self) {
        let least = [0, 1].map(|at| self.settled[at].load(SeqCst));
        let answer = self.top();
        assert!(answer[0] >= least[0] && answer[1] >= least[1], "{answer:?} is before {least:?}");
    }

    fn change(&self, at: usize, way: Way) {
        let number = self.sources[at].add() + 1;
        way(self, at);
        self.settled[at].fetch_max(number, SeqCst);
        self.read();
    }
}

type Way = fn(&Chain, usize);

const BY_KEY: Way = |chain, at| _ = chain.inputs.invalidate(&at);
/// No cache of a [`Chain`] has a stale period, so an expiry must be as good as an invalidation.
const BY_EXPIRY: Way = |chain, at| _ = chain.inputs.expire(&at);
const WAYS: [Way; 7] = [
    BY_KEY,
    BY_EXPIRY,
    |chain, at| chain.inputs.insert(at, chain.sources[at].get()),
    |chain, at| _ = chain.input(at, true),
    |_, at| invalidate_tag(&at.to_string()),
    |chain, at| chain.inputs.invalidate_if(|key, _| *key == at),
    |chain, _| chain.inputs.clear(),
];

/// Runs `check` with room for all, for some and for none, and checks that it leaves no records.
fn on_chains(check: impl Fn(&Chain) + Copy + Send + Sync + 'static) {
    for capacity in [2, 1, 0] {
        explore(move || {
            let chain = Chain::new(capacity);
            check(&chain);
            chain.read();
            assert!(chain.top.get(&()).is_some(), "a run that met no change was not kept");
            drop(chain);
            assert!(WholeGraph::lock().is_empty(), "records outlived their entries");
        });
    }
}

#[test]
fn a_change_races_the_runs_and_their_completions() {
    for way in WAYS {
        on_chains(move |chain| {
            together(&[&|| chain.read(), &|| chain.read(), &|| chain.change(0, way)]);
        });
    }
}

#[test]
fn a_change_races_a_run_that_hits() {
    for way in WAYS {
        on_chains(move |chain| {
            block_on(chain.middle());
            together(&[&|| chain.read(), &|| chain.read(), &|| chain.change(0, way)]);
        });
    }
}

#[test]
fn neither_of_two_changes_returns_before_the_dependants_are_gone() {
    for (first, second) in [(BY_KEY, BY_KEY), (BY_KEY, BY_EXPIRY), (BY_EXPIRY, BY_EXPIRY)] {
        for other in [0, 1] {
            on_chains(move |chain| {
                chain.read();
                let first = || chain.change(0, first);
                together(&[&first, &|| chain.change(other, second), &|| chain.read()]);
            });
        }
    }
}

#[test]
fn a_change_races_an_eviction() {
    on_chains(|chain| {
        chain.read();
        let evict = || (chain.inputs.set_capacity(0), chain.middle.set_capacity(0)).0;
        together(&[&evict, &|| chain.change(0, BY_KEY)]);
    });
}

/// Each thread makes several results from the same input. All but its first use of that input need no
/// shard's lock, and one of the threads goes through a proxy. They also evict each other's results.
#[test]
fn a_change_races_the_repeated_use_of_an_input() {
    #[memoize(crate = crate, track, cache = *pages, key = key)]
    fn page(pages: &Cache<u32, [u32; 2]>, chain: &Chain, key: u32) -> [u32; 2] {
        let _ = key;
        block_on(chain.middle())
    }
    for way in [BY_KEY, BY_EXPIRY] {
        on_chains(move |chain| {
            let pages: Cache<u32, [u32; 2]> = Cache::builder().capacity(4).build();
            let assert_none_older = |least: u32| {
                for answer in (0..6).filter_map(|key| pages.get(&key)) {
                    assert!(answer[0] >= least, "{answer:?} is kept after {least}");
                }
            };
            let fill = |keys: [u32; 3]| {
                for key in keys {
                    page(&pages, chain, key);
                }
            };
            let change = || {
                chain.change(0, way);
                assert_none_older(1);
            };
            block_on(chain.middle());
            together(&[&|| fill([0, 1, 2]), &|| fill([3, 4, 5]), &change]);
            assert_none_older(1);
            chain.change(0, way);
            assert_none_older(2);
        });
    }
}

#[test]
fn a_cycle_of_runs_on_two_threads_leaves_no_records() {
    /// Gives up on the other key's run if that does not answer at once.
    #[memoize(crate = crate, track, cache = *cache, key = key)]
    async fn cyclic(cache: &Cache<bool, ()>, key: bool, is_outer: bool) {
        pause();
        if is_outer {
            let mut other = Box::pin(cyclic(cache, !key, false));
            let _ = other.as_mut().poll(&mut Context::from_waker(Waker::noop()));
        }
        pause();
    }
    explore(|| {
        let cache = Cache::new();
        let call = |key| block_on(cyclic(&cache, key, true));
        together(&[&|| call(false), &|| call(true)]);
        drop(cache);
        assert!(WholeGraph::lock().is_empty(), "records outlived their entries");
    });
}

/// A clock that never moves, so that only `expire` ends a fresh period.
static STOPPED: ManualClock = ManualClock::new();

fn with_stale() -> Cache<(), u32> {
    Cache::builder().clock(&STOPPED).stale(Duration::MAX).build()
}

/// A page that is made from an input. Both have a stale period.
struct Page {
    source: Count,
    inputs: Cache<(), u32>,
    pages: Cache<(), u32>,
}

impl Page {
    fn new() -> Self {
        Self { source: Count::default(), inputs: with_stale(), pages: with_stale() }
    }

    #[memoize(crate = crate, cache = self.inputs)]
    fn input(&self) -> u32 {
        let number = self.source.get();
        pause();
        number
    }

    #[memoize(crate = crate, track, cache = self.pages)]
    fn page(&self) -> u32 {
        let number = self.input();
        pause();
        number
    }

    /// Changes the source. When this returns, no page that is older may be fresh.
    fn expire(&self) {
        let number = self.source.add() + 1;
        self.inputs.expire(&());
        let fresh = self.pages.get(&());
        assert!(fresh.is_none_or(|page| page >= number), "{fresh:?} is fresh after {number}");
    }

    fn assert_recovers(self) {
        assert_eq!(self.pages.len(), 1, "the page has lost its stale entry");
        assert_eq!(
            (self.page(), self.pages.get(&())),
            (self.source.get(), Some(self.source.get()))
        );
        drop(self);
        assert!(WholeGraph::lock().is_empty(), "records outlived their entries");
    }
}

#[test]
fn expiries_race_the_refreshes_of_an_input_and_its_page() {
    explore(|| {
        let site = Page::new();
        site.page();
        let expire_and_read = || {
            site.expire();
            site.page();
        };
        together(&[&expire_and_read, &|| site.expire(), &|| _ = site.input()]);
        site.assert_recovers();
    });
}

#[test]
fn an_invalidation_races_a_run_that_keeps_its_stale_entry() {
    explore(|| {
        let site = Page::new();
        site.page();
        site.expire();
        let invalidate = || {
            let number = site.source.add() + 1;
            site.inputs.invalidate(&());
            assert_eq!(site.page(), number);
        };
        together(&[&|| _ = site.page(), &|| _ = site.input(), &invalidate]);
        site.page();
        site.assert_recovers();
    });
}

#[test]
fn a_tag_races_the_drop_of_the_inputs_cache() {
    #[memoize(crate = crate, cache = *inputs, key = (), tags = ["dropped"])]
    fn input(inputs: &Cache<(), ()>) {}
    #[memoize(crate = crate, track, cache = *pages, key = ())]
    fn page(pages: &Cache<(), ()>, inputs: &Cache<(), ()>) {
        input(inputs);
    }
    explore(|| {
        let (pages, inputs) = (Cache::new(), Cache::new());
        page(&pages, &inputs);
        let inputs = std::sync::Mutex::new(Some(inputs));
        let drop_inputs = || {
            let taken = inputs.lock().unwrap().take();
            drop(taken);
        };
        let invalidate = || {
            invalidate_tag("dropped");
            assert_eq!(pages.get(&()), None);
        };
        together(&[&drop_inputs, &invalidate]);
    });
}

#[test]
fn a_run_that_gives_up_races_the_end_of_the_run_that_it_joined() {
    #[memoize(crate = crate, cache = *inputs, key = ())]
    async fn input(inputs: &Cache<(), ()>) {
        yield_now().await;
    }
    /// Returns whether the input answered at once.
    #[memoize(crate = crate, track, cache = *pages, key = ())]
    fn page(pages: &Cache<(), bool>, inputs: &Cache<(), ()>) -> bool {
        let has_answered =
            pin!(input(inputs)).poll(&mut Context::from_waker(Waker::noop())).is_ready();
        pause();
        has_answered
    }
    explore(|| {
        let (pages, inputs) = (Cache::new(), Cache::new());
        let read = || {
            let has_answered = page(&pages, &inputs);
            assert_eq!(pages.get(&()), has_answered.then_some(true));
        };
        together(&[&|| block_on(input(&inputs)), &read]);
    });
}
