//! The lock of a shard: admitted readers, the sole seat, and entries that are held outside it.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, Weak};

use shuttle::current::context_switches;
use shuttle::sync::Barrier;

use super::{Count, SEATS, Value, explore, explore_times, pause, together};
use crate::Cache;
use crate::raw::move_to_seat;

/// Slow to compare, which happens inside the shard. All of them collide.
#[derive(Clone)]
struct Key(Value);

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        let serials = (self.0.serial, other.0.serial);
        pause();
        let (this, other) = std::hint::black_box((self, other));
        assert_eq!((this.0.serial, other.0.serial), serials, "a key was overwritten");
        let numbers = [this.0.number(), other.0.number()];
        if numbers.contains(&FAULTY) {
            resume_unwind(Box::new("on purpose"));
        }
        numbers[0] == numbers[1]
    }
}

impl Eq for Key {}

/// The key that panics when it is compared.
const FAULTY: u32 = 13;

fn key(number: u32) -> Key {
    Key(Value::new(number))
}

/// Runs `check` once the first seat is a cache's sole user, and once both are admitted.
fn with_each_lock(check: fn(&Cache<Key, u32>)) {
    for readers in [0, SEATS] {
        explore(move || {
            let cache = Cache::new();
            cache.insert(key(0), 0);
            for seat in (0..readers).rev() {
                move_to_seat(seat);
                assert_eq!(cache.get(&key(0)), Some(0));
            }
            check(&cache);
        });
    }
}

#[test]
fn a_writer_waits_for_those_who_compare_a_key() {
    with_each_lock(|cache| {
        let read = || assert!(cache.get(&key(0)).is_none_or(|value| value == 0));
        let write = || {
            assert!(cache.invalidate(&key(0)));
            cache.insert(key(1), 1);
        };
        together(&[&read, &read, &write]);
        assert_eq!(Value::alive(), [1]);
    });
}

/// The writer sees that its seat is the sole one. By the time it sits down, the seat has lost that
/// right and been admitted again, beside another.
#[test]
fn a_seat_that_is_no_longer_the_sole_one_does_not_write() {
    explore_times(8, || {
        let cache = Cache::new();
        cache.insert(key(0), 0);
        let write = || {
            move_to_seat(0);
            assert!(cache.invalidate(&key(0)));
        };
        let read = |seat| {
            move_to_seat(seat);
            assert!(cache.get(&key(0)).is_none_or(|value| value == 0));
        };
        together(&[&write, &|| [1, 0, 1].into_iter().for_each(read)]);
    });
}

#[test]
fn one_writer_at_a_time_is_in_a_shard() {
    with_each_lock(|cache| {
        let runs = Count::default();
        let call = || assert_eq!(cache.get_or_insert_with(&key(1), || runs.add()), 0);
        together(&[&call, &call, &call]);
        assert_eq!((runs.get(), Value::alive()), (1, vec![0, 1]));
    });
}

#[test]
fn a_panic_in_a_comparison_leaves_the_shard() {
    with_each_lock(|cache| {
        let fail = |call: &dyn Fn()| assert!(catch_unwind(AssertUnwindSafe(call)).is_err());
        together(&[
            &|| fail(&|| _ = cache.get(&key(FAULTY))),
            &|| fail(&|| cache.insert(key(FAULTY), 0)),
            &|| cache.insert(key(1), 1),
        ]);
        assert!(cache.invalidate(&key(0)));
        assert_eq!(Value::alive(), [1]);
    });
}

/// Calls its closure in the middle of each clone.
struct Hooked(Value, Arc<dyn Fn() + Send + Sync>);

impl Clone for Hooked {
    fn clone(&self) -> Self {
        let hook = Arc::clone(&self.1);
        hook();
        Self(self.0.clone(), hook)
    }
}

/// There are more of them than seats, so some hold their entry by a pin.
#[test]
fn readers_that_are_cloning_hold_up_nobody() {
    explore(|| {
        let (cache, all) = (Cache::builder().capacity(1).build(), Arc::new(Barrier::new(5)));
        let meet = Arc::clone(&all);
        cache.insert(0, Hooked(Value::new(0), Arc::new(move || _ = (meet.wait(), meet.wait()))));
        let read = || assert_eq!(cache.get(&0).unwrap().0.number(), 0);
        let write = || {
            all.wait();
            cache.clear();
            cache.insert(1, Hooked(Value::new(1), Arc::new(|| ())));
            assert_eq!(cache.get(&1).unwrap().0.number(), 1);
            assert_eq!(Value::alive(), [0, 1]);
            all.wait();
        };
        together(&[&read, &read, &read, &read, &write]);
        assert_eq!(Value::alive(), [1]);
    });
}

#[test]
fn a_clone_may_remove_the_very_entry_that_it_reads() {
    explore(|| {
        let cache = Arc::new(Cache::<u32, Hooked>::new());
        let own: Weak<Cache<u32, Hooked>> = Arc::downgrade(&cache);
        cache.insert(0, Hooked(Value::new(0), Arc::new(move || own.upgrade().unwrap().clear())));
        let read = || assert!(cache.get(&0).is_none_or(|value| value.0.number() == 0));
        together(&[&read, &read]);
        assert_eq!(Value::alive(), []);
    });
}

/// How many steps a hit on key 0 takes once its seat is admitted, which another seat's hit must not
/// change.
fn steps_of_a_hit(cache: &Cache<u32, Value>) -> usize {
    let hit = |seat| {
        move_to_seat(seat);
        let before = context_switches();
        assert!(cache.get(&0).is_some());
        context_switches() - before
    };
    let [.., first, other, again, repeated] = [1, 0, 1, 0, 0, 1, 0, 0].map(hit);
    assert_eq!([first, other, again], [repeated; 3], "a hit took the lock");
    repeated
}

/// The writer asks the reader to collect the entry, and then sees it let go after all.
#[test]
fn a_hit_is_as_short_as_ever_after_a_removal_has_met_a_reader() {
    explore_times(4, || {
        let cache = Cache::builder().weight(|_| 1).build();
        (0..2).for_each(|key| cache.insert(key, Value::new(key)));
        let usual = steps_of_a_hit(&cache);
        together(&[&|| drop(cache.get(&1)), &|| assert!(cache.invalidate(&1))]);
        assert_eq!(steps_of_a_hit(&cache), usual);
    });
}
