//! Solvers that count the paths across a grid, each calling its own memoized self.

use std::sync::LazyLock;

use cached::macros::cached;
use memo_runtime::memoize;

use super::*;

pub type Solver = fn(u32, u32) -> u64;

/// The paths from `(x, y)` to an edge, modulo 2⁶⁴.
#[inline(always)]
fn paths(x: u32, y: u32, recurse: Solver) -> u64 {
    RUNS.set(RUNS.get() + 1);
    if x == 0 || y == 0 { 1 } else { recurse(x - 1, y).wrapping_add(recurse(x, y - 1)) }
}

pub fn solvers() -> Field<Solver> {
    #[memoize]
    fn memo(x: u32, y: u32) -> u64 {
        paths(x, y, memo)
    }
    #[cached(sync_lock = "mutex")]
    fn mutex(x: u32, y: u32) -> u64 {
        paths(x, y, mutex)
    }
    fn on_quick(x: u32, y: u32) -> u64 {
        static CACHE: LazyLock<Quick<(u32, u32), u64>> = LazyLock::new(quick);
        through(&CACHE, &(x, y), || paths(x, y, on_quick))
    }
    fn on_moka(x: u32, y: u32) -> u64 {
        static CACHE: LazyLock<Moka<(u32, u32), u64>> = LazyLock::new(|| moka(None));
        CACHE.get_with((x, y), || paths(x, y, on_moka))
    }
    fn on_map(x: u32, y: u32) -> u64 {
        thread_local!(static MAP: BareMap<(u32, u32)> = const { BareMap::new() });
        bare(&MAP, &(x, y), || paths(x, y, on_map))
    }

    vec![
        ours(memo),
        peer("quick_cache", on_quick),
        peer("moka", on_moka),
        // With `sync_writes = "by_key"` a recursive call deadlocks, so this one shares no runs.
        reference("cached/unshared", mutex),
        reference(LIMIT, on_map),
    ]
}
