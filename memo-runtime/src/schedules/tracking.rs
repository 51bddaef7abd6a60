//! `track`: a change to an input against the runs, hits and completions of what is made from it.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;

use shuttle::future::{block_on, yield_now};

use super::{Count, explore, pause, together};
use crate::track::graph;
use crate::{Cache, invalidate_tag, memoize};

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
const WAYS: [Way; 6] = [
    BY_KEY,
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
            assert!(graph().is_empty(), "records outlived their entries");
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
    for other in [0, 1] {
        on_chains(move |chain| {
            chain.read();
            let first = || chain.change(0, BY_KEY);
            together(&[&first, &|| chain.change(other, BY_KEY), &|| chain.read()]);
        });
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
