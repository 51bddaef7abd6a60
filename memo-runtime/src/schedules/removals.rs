//! `clear`, a tag and a predicate each take effect at one instant, across shards and caches.

use super::{Count, explore, explore_times, pause, together};
use crate::{Cache, clear_all, invalidate_tag, memoize};

type Table = Cache<u32, u32>;

const TOP: u32 = 3;

/// A key's value is made from the value of the key below, which is in the other cache. The value of
/// key 0 is read from `source`.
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
fn runs_are_stored_again_after_removals_that_overlapped() {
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
            assert_eq!(cache.get(&TOP), Some(1));
        });
    }
}

/// `invalidate_if` stores the runs that its own predicate begins. A concurrent `clear` must not.
#[test]
fn a_predicate_carries_nothing_past_a_clear() {
    for same_cache in [true, false] {
        explore(move || {
            let (cache, other, source) = (Table::new(), Table::new(), Count::default());
            let top = || chain([&cache; 2], TOP, &source);
            chain([&cache; 2], TOP - 1, &source);
            other.insert(0, 0);
            let tested = if same_cache { &cache } else { &other };
            let write = || {
                source.add();
                cache.clear();
            };
            together(&[&|| tested.invalidate_if(|_, _| top() > 1), &write]);
            assert_eq!(top(), 1);
        });
    }
}

#[test]
fn the_removal_of_another_tag_leaves_runs_alone() {
    explore(|| {
        let (cache, source) = (Table::new(), Count::default());
        together(&[&|| _ = chain([&cache; 2], 1, &source), &|| invalidate_tag("another")]);
        assert_eq!(cache.len(), 2);
    });
}

/// `invalidate_if` keeps the refresh from being stored, whether it begins before or during the refresh.
#[test]
fn a_refresh_leaves_no_old_value_beside_a_predicate() {
    #[memoize(crate = crate, cache = cache, key = 1_u32, refresh_if = refresh)]
    fn call(cache: &Table, source: &Count, refresh: bool) -> u32 {
        let number = source.get();
        pause();
        number
    }
    explore_times(4, || {
        let (cache, source) = (Table::new(), Count::default());
        for key in 2..6 {
            cache.insert(key, 0);
        }
        let write = || {
            source.add();
            assert_eq!([call(&cache, &source, true), call(&cache, &source, false)], [1, 1]);
        };
        let spare_all = |_: &u32, _: &u32| {
            pause();
            false
        };
        together(&[&|| _ = call(&cache, &source, false), &write, &|| {
            cache.invalidate_if(spare_all)
        }]);
        assert_eq!(call(&cache, &source, false), 1);
    });
}

#[test]
fn an_entry_keeps_its_tags_when_it_moves() {
    explore(|| {
        let (cache, source) = (Table::builder().weight(|_| 1).build(), Count::default());
        for key in 1..4 {
            cache.insert(key, 0);
        }
        chain([&cache; 2], 0, &source);
        let compact = || (1..4).for_each(|key| assert!(cache.invalidate(&key)));
        together(&[&compact, &|| invalidate_tag("tag")]);
        assert!(cache.is_empty());
    });
}
