//! Checks of the front cache: a copy must go when its entry does, and is never served for another
//! key or cache. Under shuttle all caches share only two seqlock slots, so copies often collide.

use std::time::Duration;

use shuttle::thread;

use super::{Count, explore, explore_times, together};
use crate::{Cache, ManualClock, memoize};

/// Each value is a pair: its key, and the version of the source that its run saw.
type TestCache = Cache<u32, (u32, u32)>;

const SECOND: Duration = Duration::from_secs(1);

#[memoize(crate = crate, cache = cache, skip(cache, source))]
fn call(cache: &TestCache, key: u32, source: &Count) -> (u32, u32) {
    (key, source.get())
}

/// Makes `times` calls. No call may return an older version than `oldest` had when the call began.
fn read(cache: &TestCache, key: u32, source: &Count, oldest: &Count, times: u32) {
    for _ in 0..times {
        let oldest = oldest.get();
        let (answered, version) = call(cache, key, source);
        assert_eq!(answered, key, "another key's value was served");
        assert!(version >= oldest, "an old value was served");
    }
}

/// How many calls make a new entry hot.
const WARM: u32 = 5;

/// Makes `key` hot. This runs on a thread that then ends, so that one of the racing threads
/// inherits its row of hit counters.
fn warm(cache: &TestCache, key: u32, source: &Count) {
    together(&[&|| read(cache, key, source, source, WARM)]);
}

/// Races a reader against a writer. The writer changes the source, removes the entry with `outdate`,
/// and makes the new entry hot. `settled` is the version that every later call must see.
fn race(build: fn(&'static ManualClock) -> TestCache, outdate: fn(&TestCache, &ManualClock)) {
    explore(move || {
        let clock: &ManualClock = Box::leak(Box::default());
        let cache = build(clock);
        let source = Count::default();
        let settled = Count::default();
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
    let ways: [fn(&TestCache, &ManualClock); 3] = [
        |cache, _| _ = cache.invalidate(&1),
        |cache, _| cache.clear(),
        |cache, _| cache.insert(1, (1, 1)),
    ];
    for way in ways {
        race(|_| TestCache::new(), way);
    }
}

#[test]
fn a_hot_entry_goes_when_it_is_evicted() {
    race(|_| TestCache::builder().capacity(1).build(), |cache, _| cache.insert(2, (2, 0)));
}

#[test]
fn a_hot_entry_goes_when_it_expires() {
    race(
        |clock| TestCache::builder().ttl(SECOND).clock(clock).build(),
        |_, clock| clock.advance(SECOND),
    );
}

#[test]
fn a_new_ttl_binds_a_hot_entry() {
    race(
        |clock| TestCache::builder().clock(clock).build(),
        |cache, clock| {
            cache.set_ttl(SECOND);
            clock.advance(SECOND);
        },
    );
}

/// Changes the source, invalidates key 1, and expects the new version.
fn renew(cache: &TestCache, source: &Count, settled: &Count) {
    source.add();
    cache.invalidate(&1);
    settled.add();
    read(cache, 1, source, settled, 2);
}

#[test]
fn an_invalidation_is_not_lost_while_another_key_takes_the_slot() {
    explore(|| {
        let cache = TestCache::new();
        let source = Count::default();
        let settled = Count::default();
        for key in 2..5 {
            cache.insert(key, (key, 0));
        }
        warm(&cache, 1, &source);
        let crowd = || (2..5).for_each(|key| read(&cache, key, &source, &Count::default(), WARM));
        together(&[&|| renew(&cache, &source, &settled), &crowd]);
        read(&cache, 1, &source, &settled, 2);
    });
}

/// With room for one entry, the next key often takes the seqlock slot that the reader is reading.
#[test]
fn a_key_and_its_value_are_read_as_one() {
    explore_times(10, || {
        let cache = TestCache::builder().capacity(1).build();
        let source = Count::default();
        // The reader makes the entry hot itself, so that its one call in the race takes the shortest path.
        read(&cache, 1, &source, &source, WARM);
        thread::scope(|scope| {
            scope.spawn(|| read(&cache, 2, &source, &source, WARM + 1));
            read(&cache, 1, &source, &source, 1);
        });
    });
}

#[test]
fn caches_that_share_a_slot_keep_their_copies_apart() {
    explore(|| {
        let read = |version: u32| {
            let cache = TestCache::new();
            let source = Count::default();
            cache.insert(1, (1, version));
            for _ in 0..WARM + 2 {
                assert_eq!(call(&cache, 1, &source), (1, version));
            }
        };
        together(&[&|| read(1), &|| read(2)]);
    });
}

#[test]
fn a_copy_stays_in_step_when_its_entry_moves() {
    explore(|| {
        let cache = TestCache::builder().weight(|_| 1).build();
        let source = Count::default();
        let settled = Count::default();
        for key in 2..5 {
            cache.insert(key, (key, 0));
        }
        warm(&cache, 1, &source);
        let compact = || (2..5).for_each(|key| assert!(cache.invalidate(&key)));
        together(&[&|| read(&cache, 1, &source, &settled, 2), &compact]);
        renew(&cache, &source, &settled);
    });
}

#[test]
fn hot_hits_are_counted_exactly_as_threads_come_and_go() {
    explore(|| {
        let cache = TestCache::new();
        let source = Count::default();
        warm(&cache, 1, &source);
        let reader = || read(&cache, 1, &source, &source, 3);
        together(&[&reader, &reader, &reader]);
        assert_eq!((cache.stats().misses, cache.stats().hits), (1, u64::from(WARM) - 1 + 9));
    });
}
