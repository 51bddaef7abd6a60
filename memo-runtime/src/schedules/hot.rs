//! Hot entries with keys and values that are `Copy`, whose hits take the shortest path of all.

use std::time::Duration;

use shuttle::thread;

use super::{Count, explore, explore_times, together};
use crate::{Cache, ManualClock, memoize};

/// A value is its key, and the version of the source that its run saw.
type Table = Cache<u32, (u32, u32)>;

const SECOND: Duration = Duration::from_secs(1);

#[memoize(crate = crate, cache = cache, skip(cache, source))]
fn call(cache: &Table, key: u32, source: &Count) -> (u32, u32) {
    (key, source.get())
}

/// Calls `times` times, and expects no version before the one that `least` had as each call began.
fn read(cache: &Table, key: u32, source: &Count, least: &Count, times: u32) {
    for _ in 0..times {
        let least = least.get();
        let (answered, version) = call(cache, key, source);
        assert_eq!(answered, key, "another key's value was served");
        assert!(version >= least, "an old value was served");
    }
}

/// How many calls make a new entry hot.
const WARM: u32 = 5;

/// On a thread that then ends, to leave all that threads use to the ones that race.
fn warm(cache: &Table, key: u32, source: &Count) {
    together(&[&|| read(cache, key, source, source, WARM)]);
}

/// A reader races a writer that raises the source, makes the entry go, and warms its successor.
fn race(build: fn(&'static ManualClock) -> Table, outdate: fn(&Table, &ManualClock)) {
    explore(move || {
        let clock: &ManualClock = Box::leak(Box::default());
        let (cache, source, settled) = (build(clock), Count::default(), Count::default());
        warm(&cache, 1, &source);
        let write = || {
            source.add();
            outdate(&cache, clock);
            settled.add();
            read(&cache, 1, &source, &settled, WARM);
        };
        together(&[&|| read(&cache, 1, &source, &settled, 3), &write]);
        read(&cache, 1, &source, &settled, 2);
    });
}

#[test]
fn a_hot_entry_goes_when_it_is_invalidated() {
    let ways: [fn(&Table, &ManualClock); 3] = [
        |cache, _| _ = cache.invalidate(&1),
        |cache, _| cache.clear(),
        |cache, _| cache.insert(1, (1, 1)),
    ];
    for way in ways {
        race(|_| Table::new(), way);
    }
}

#[test]
fn a_hot_entry_goes_when_it_is_evicted() {
    race(|_| Table::builder().capacity(1).build(), |cache, _| cache.insert(2, (2, 0)));
}

#[test]
fn a_hot_entry_goes_when_it_expires() {
    race(
        |clock| Table::builder().ttl(SECOND).clock(clock).build(),
        |_, clock| clock.advance(SECOND),
    );
}

#[test]
fn a_new_ttl_binds_a_hot_entry() {
    race(
        |clock| Table::builder().clock(clock).build(),
        |cache, clock| {
            cache.set_ttl(SECOND);
            clock.advance(SECOND);
        },
    );
}

/// Raises the source, invalidates key 1, and expects the new version.
fn renew(cache: &Table, source: &Count, settled: &Count) {
    source.add();
    cache.invalidate(&1);
    settled.add();
    read(cache, 1, source, settled, 2);
}

#[test]
fn an_invalidation_is_not_lost_while_the_table_grows() {
    explore(|| {
        let (cache, source, settled) = (Table::new(), Count::default(), Count::default());
        warm(&cache, 1, &source);
        let write = || renew(&cache, &source, &settled);
        let grow = || (2..12).for_each(|key| cache.insert(key, (key, 0)));
        together(&[&|| read(&cache, 1, &source, &settled, 3), &write, &grow]);
    });
}

#[test]
fn an_invalidation_is_not_lost_while_the_copies_spread() {
    explore(|| {
        let (cache, source, settled) = (Table::new(), Count::default(), Count::default());
        (2..14).for_each(|key| cache.insert(key, (key, 0)));
        warm(&cache, 1, &source);
        let crowd = || (2..9).for_each(|key| read(&cache, key, &source, &Count::default(), WARM));
        together(&[&|| renew(&cache, &source, &settled), &crowd]);
        read(&cache, 1, &source, &settled, 2);
    });
}

/// With room for one entry, the next key takes the very place that the reader is reading.
#[test]
fn a_key_and_its_value_are_read_as_one() {
    explore_times(10, || {
        let (cache, source) = (Table::builder().capacity(1).build(), Count::default());
        // The reader warms it, so that its one call in the race takes the shortest path.
        read(&cache, 1, &source, &source, WARM);
        thread::scope(|scope| {
            scope.spawn(|| read(&cache, 2, &source, &source, WARM + 1));
            read(&cache, 1, &source, &source, 1);
        });
    });
}

#[test]
fn hot_hits_are_counted_exactly_as_threads_come_and_go() {
    explore(|| {
        let (cache, source) = (Table::new(), Count::default());
        warm(&cache, 1, &source);
        let reader = || read(&cache, 1, &source, &source, 3);
        together(&[&reader, &reader, &reader]);
        assert_eq!((cache.stats().misses, cache.stats().hits), (1, u64::from(WARM) - 1 + 9));
    });
}
