//! `clear`, a tag and a predicate each take effect at one instant, across shards and caches.

use super::{Count, explore, together};
use crate::{Cache, clear_all, invalidate_tag, memoize};

type Table = Cache<u32, u32>;

const TOP: u32 = 3;

/// Each key's value is made from that of the one below, which the other cache holds, and the lowest
/// from the source.
#[memoize(crate = crate, cache = caches[0], key = key, tags = ["tag"])]
fn chain(caches: [&Table; 2], key: u32, source: &Count) -> u32 {
    if key == 0 { source.get() } else { chain([caches[1], caches[0]], key - 1, source) }
}

/// Fills the keys below `filled`. Then a caller races a writer that raises the source and calls
/// `remove`, after which no value may be old.
fn race(caches: [&Table; 2], filled: u32, remove: &(dyn Fn() + Sync)) {
    let source = Count::default();
    let top = || chain(caches, TOP, &source);
    let mut below = caches;
    below.rotate_left((TOP + 1 - filled) as usize % 2);
    chain(below, filled - 1, &source);
    let write = || {
        source.add();
        remove();
        assert_eq!(top(), 1, "a value that was made from a removed one was served");
    };
    together(&[&|| _ = top(), &write]);
    assert_eq!(top(), 1, "a value that was made from a removed one was stored");
}

#[test]
fn nothing_made_from_a_cleared_entry_outlives_it() {
    explore(|| {
        let cache = Table::new();
        race([&cache; 2], TOP, &|| cache.clear());
    });
}

#[test]
fn nothing_made_from_an_entry_that_a_predicate_removed_outlives_it() {
    explore(|| {
        let cache = Table::new();
        race([&cache; 2], TOP, &|| cache.invalidate_if(|_, &value| value == 0));
    });
}

#[test]
fn a_tag_goes_from_every_cache_at_once() {
    for filled in [1, TOP - 1, TOP] {
        explore(move || race([&Table::new(), &Table::new()], filled, &|| invalidate_tag("tag")));
    }
}

#[test]
fn all_caches_are_cleared_at_once() {
    explore(|| {
        let [one, other] = ["one", "other"].map(|name| Table::builder().name(name).build());
        race([&one, &other], TOP, &clear_all);
    });
}

#[test]
fn the_end_of_one_removal_does_not_end_another() {
    let ways: [fn(&Table); 2] = [|cache| cache.clear(), |_| invalidate_tag("tag")];
    for remove in ways {
        explore(move || {
            let (cache, source) = (Table::new(), Count::default());
            let top = || chain([&cache; 2], TOP, &source);
            top();
            source.add();
            let write = || {
                remove(&cache);
                assert_eq!(top(), 1);
            };
            together(&[&write, &write, &|| _ = top()]);
            top();
            assert_eq!(cache.get(&TOP), Some(1), "runs are stored again afterwards");
        });
    }
}
