//! Results that are made from other results: with `track` and without it.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use memo_runtime::memoize;

use super::*;

/// A binary tree. Cell `n` is the sum of cells `2n + 1` and `2n + 2`, or a leaf if there are none.
pub const CELLS: u64 = 100_001;
pub const FIRST_LEAF: u64 = CELLS / 2;

static LEAVES: [AtomicU64; (CELLS - FIRST_LEAF) as usize] = [const { AtomicU64::new(0) }; _];

fn leaf(cell: u64) -> &'static AtomicU64 {
    &LEAVES[(cell - FIRST_LEAF) as usize]
}

#[inline(always)]
fn sum(cell: u64, value: impl Fn(u64) -> u64) -> u64 {
    count_run();
    if cell < FIRST_LEAF {
        value(2 * cell + 1) + value(2 * cell + 2)
    } else {
        leaf(cell).load(Relaxed)
    }
}

/// A tree whose leaves are zero at first.
#[derive(Clone, Copy)]
pub struct Tree {
    pub root: fn() -> u64,
    /// Gives a leaf a new value.
    pub set: fn(u64, u64),
}

pub fn tree() -> Contestant<Tree> {
    #[memoize(track, handle)]
    fn value(cell: u64) -> u64 {
        sum(cell, value)
    }
    let set = |cell, new| {
        leaf(cell).store(new, Relaxed);
        value::invalidate(cell);
    };
    ours(Tree { root: || value(0), set })
}

/// The tree without `track`. Its `set` has to invalidate each cell from the leaf up to the root.
pub fn untracked_tree() -> Contestant<Tree> {
    #[memoize(handle)]
    fn value(cell: u64) -> u64 {
        sum(cell, value)
    }
    let set = |cell, new| {
        leaf(cell).store(new, Relaxed);
        let path = std::iter::successors(Some(cell), |cell| Some(cell.checked_sub(1)? / 2));
        path.for_each(|cell| _ = value::invalidate(cell));
    };
    peer("untracked", Tree { root: || value(0), set })
}

/// A function of one number that is made from another's result, with `track` and without.
pub fn derived() -> Field<Call> {
    #[memoize]
    fn input() -> u64 {
        0
    }
    #[memoize(track)]
    fn tracked(key: u64) -> u64 {
        count_run();
        u64::of(key) ^ input()
    }
    #[memoize]
    fn untracked(key: u64) -> u64 {
        count_run();
        u64::of(key) ^ input()
    }
    vec![ours(tracked), peer("untracked", untracked)]
}

/// A bounded function whose body makes three calls, with `track` and without. All keys share the
/// first input, a hundredth of them the second, and about ten the third.
pub fn three_inputs() -> Field<Call> {
    #[memoize]
    fn settings() -> u64 {
        0
    }
    #[memoize]
    fn category(number: u64) -> u64 {
        number / 100
    }
    #[memoize]
    fn item(number: u64) -> u64 {
        number / 10_000
    }
    #[inline(always)]
    fn combine(key: u64) -> u64 {
        body::<u64>(key) ^ settings() ^ category((key >> 8) % 100) ^ item((key >> 24) % 10_000)
    }
    #[memoize(track, capacity = capacity())]
    fn tracked(key: u64) -> u64 {
        combine(key)
    }
    #[memoize(capacity = capacity())]
    fn untracked(key: u64) -> u64 {
        combine(key)
    }
    vec![ours(tracked), peer("untracked", untracked)]
}

/// Entries that are numbered from 0. In a fan, each entry depends on entry 0. In a chain, each
/// depends on the entry before it.
#[derive(Clone, Copy)]
pub struct Dependants {
    /// Computes the entry with this number. The flag is true for a chain, and false for a fan.
    pub entry: fn(u64, bool) -> u64,
    /// Removes entry 0 and this many more, and returns how many are left.
    pub invalidate: fn(u64) -> u64,
}

pub fn dependants() -> Field<Dependants> {
    #[memoize(track, handle, skip(chain))]
    fn tracked(n: u64, chain: bool) -> u64 {
        if n == 0 { 0 } else { 1 + tracked(if chain { n - 1 } else { 0 }, chain) }
    }
    #[memoize(handle, skip(chain))]
    fn untracked(n: u64, chain: bool) -> u64 {
        if n == 0 { 0 } else { 1 + untracked(if chain { n - 1 } else { 0 }, chain) }
    }
    let at_once = |_| {
        tracked::invalidate(0);
        tracked::stats().entries
    };
    let by_hand = |count| {
        (0..=count).for_each(|n| _ = untracked::invalidate(n));
        untracked::stats().entries
    };
    vec![
        ours(Dependants { entry: tracked, invalidate: at_once }),
        reference("untracked", Dependants { entry: untracked, invalidate: by_hand }),
    ]
}
