//! Solvers for the edit distance between two texts, each calling its own memoized self.
//!
//! The peers are as they come, with no option chosen for speed, since that is how solvers use them.

use std::sync::LazyLock;

use cached::Cached;
use cached::macros::cached;
use memo_benches::keys::pick;
use memo_runtime::memoize;

use super::*;

/// Clears its cache, and returns the distance between this many letters of the [`TEXTS`].
pub type Solver = fn(usize) -> usize;

/// Two unrelated texts of four letters.
pub static TEXTS: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    [0, 1 << 32].map(|first| (first..).take(1000).map(|place| b"ACGT"[pick(place, 4)]).collect())
});

/// The distance between `i` letters of one text and `j` of the other.
#[inline(always)]
fn distance(i: usize, j: usize, mut recurse: impl FnMut(usize, usize) -> usize) -> usize {
    count_run();
    if i == 0 || j == 0 {
        return i + j;
    }
    let [left, right] = &*TEXTS;
    let replace = recurse(i - 1, j - 1) + usize::from(left[i - 1] != right[j - 1]);
    replace.min(recurse(i - 1, j) + 1).min(recurse(i, j - 1) + 1)
}

/// With a cache that all threads share.
pub fn shared() -> Field<Solver> {
    #[memoize(handle)]
    fn memo(i: usize, j: usize) -> usize {
        distance(i, j, memo)
    }

    against_peers(|side| {
        memo::clear();
        memo(side, side)
    })
}

/// With a cache for each thread.
pub fn local() -> Field<Solver> {
    #[memoize(handle, local)]
    fn memo(i: usize, j: usize) -> usize {
        distance(i, j, memo)
    }

    against_peers(|side| {
        memo::clear();
        memo(side, side)
    })
}

/// With a cache for each outermost call, which needs no clearing.
pub fn scoped() -> Field<Solver> {
    #[memoize(scoped)]
    fn memo(i: usize, j: usize) -> usize {
        distance(i, j, memo)
    }

    against_peers(|side| memo(side, side))
}

fn against_peers(solver: Solver) -> Field<Solver> {
    type Map = HashMap<(usize, usize), usize>;

    #[cached]
    fn plain(i: usize, j: usize) -> usize {
        distance(i, j, plain)
    }
    #[::memoize::memoize]
    fn memoized(i: usize, j: usize) -> usize {
        distance(i, j, memoized)
    }
    fn by_hand(i: usize, j: usize, map: &mut Map) -> usize {
        if let Some(&known) = map.get(&(i, j)) {
            return known;
        }
        let found = distance(i, j, |i, j| by_hand(i, j, map));
        map.insert((i, j), found);
        found
    }
    thread_local!(static MAP: RefCell<Map> = RefCell::default());

    vec![
        ours(solver),
        peer("cached", |side| {
            PLAIN.write().cache_clear();
            plain(side, side)
        }),
        peer("memoize", |side| {
            memoized_flush_memoized();
            memoized(side, side)
        }),
        peer("HashMap", |side| {
            MAP.with_borrow_mut(|map| {
                map.clear();
                by_hand(side, side, map)
            })
        }),
    ]
}
