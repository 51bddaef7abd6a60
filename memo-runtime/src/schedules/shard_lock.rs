//! Checks of a shard's lock: reader bias, the biased lock, and entries that are protected outside
//! the lock. The keys and values here have an `Eq` or a `Clone` that is slow, panics, or uses the
//! cache.

use std::hash::{Hash, Hasher};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::{Arc, OnceLock, Weak};

use shuttle::current::context_switches;
use shuttle::scheduler::RandomScheduler;
use shuttle::sync::Barrier;

use super::{Count, READER_SLOTS, SEED, Value, explore, explore_times, pause, together};
use crate::Cache;
use crate::raw::prefer_slot;

/// A key that is slow to compare, which keeps a reader inside the shard. All keys have one hash.
#[derive(Clone)]
struct Key {
    value: Value,
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl PartialEq for Key {
    fn eq(&self, other: &Self) -> bool {
        let serials = (self.value.serial, other.value.serial);
        pause();
        let (this, other) = std::hint::black_box((self, other));
        assert_eq!((this.value.serial, other.value.serial), serials, "a key was overwritten");
        let numbers = [this.value.number(), other.value.number()];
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
    Key { value: Value::new(number) }
}

/// Runs `check` on two caches that hold key 0. In one, the first reader slot owns the biased lock.
/// In the other, both slots have reader bias.
fn with_each_lock(check: fn(&Cache<Key, u32>)) {
    for readers in [0, READER_SLOTS] {
        explore(move || {
            let cache = Cache::new();
            cache.insert(key(0), 0);
            for slot in (0..readers).rev() {
                prefer_slot(slot);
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

/// The writer sees that its slot owns the biased lock. Before the writer takes the slot, the slot
/// loses that lock and is granted reader bias, together with another slot.
#[test]
fn a_slot_that_has_lost_the_biased_lock_does_not_write() {
    explore_times(8, || {
        let cache = Cache::new();
        cache.insert(key(0), 0);
        let write = || {
            prefer_slot(0);
            assert!(cache.invalidate(&key(0)));
        };
        let read = |slot| {
            prefer_slot(slot);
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

/// A value that calls its hook in the middle of each clone.
struct Hooked {
    value: Value,
    hook: Arc<dyn Fn() + Send + Sync>,
}

fn hooked(number: u32, hook: impl Fn() + Send + Sync + 'static) -> Hooked {
    Hooked { value: Value::new(number), hook: Arc::new(hook) }
}

impl Clone for Hooked {
    fn clone(&self) -> Self {
        let hook = Arc::clone(&self.hook);
        hook();
        Self { value: self.value.clone(), hook }
    }
}

/// There are more readers than reader slots, so some of them use overflow hazards.
#[test]
fn readers_that_are_cloning_hold_up_nobody() {
    explore(|| {
        let cache = Cache::builder().capacity(1).build();
        let all = Arc::new(Barrier::new(5));
        let meet = Arc::clone(&all);
        let wait_for_the_writer = move || {
            meet.wait();
            meet.wait();
        };
        cache.insert(0, hooked(0, wait_for_the_writer));
        let read = || assert_eq!(cache.get(&0).unwrap().value.number(), 0);
        let write = || {
            all.wait();
            cache.clear();
            cache.insert(1, hooked(1, || ()));
            assert_eq!(cache.get(&1).unwrap().value.number(), 1);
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
        cache.insert(0, hooked(0, move || own.upgrade().unwrap().clear()));
        let read = || assert!(cache.get(&0).is_none_or(|found| found.value.number() == 0));
        together(&[&read, &read]);
        assert_eq!(Value::alive(), []);
    });
}

/// Returns how many steps a hit on key 0 takes once its slot has reader bias. It also checks that a
/// hit from the other slot does not change that number.
fn steps_of_a_hit(cache: &Cache<u32, Value>) -> usize {
    let hit = |slot| {
        prefer_slot(slot);
        let before = context_switches();
        assert!(cache.get(&0).is_some());
        context_switches() - before
    };
    let [.., first, other, again, repeated] = [1, 0, 1, 0, 0, 1, 0, 0].map(hit);
    assert_eq!([first, other, again], [repeated; 3], "a hit took the lock");
    repeated
}

/// The writer tells the reader to reclaim the entry, and then sees that the reader has already left.
/// The request must not stay behind, or every later hit from that slot would take the lock.
#[test]
fn a_hit_is_as_short_as_ever_after_a_removal_has_met_a_reader() {
    explore_times(4, || {
        let cache = Cache::builder().weight(|_| 1).build();
        for key in 0..2 {
            cache.insert(key, Value::new(key));
        }
        let usual = steps_of_a_hit(&cache);
        together(&[&|| drop(cache.get(&1)), &|| assert!(cache.invalidate(&1))]);
        assert_eq!(steps_of_a_hit(&cache), usual);
    });
}

/// Runs `action` in the middle of `readers` clones, of the keys from 0 up. Each clone starts the
/// next, so one thread plays all the paused readers, and the steps of `action` can be counted.
fn while_readers_are_paused(
    cache: &Arc<Cache<u32, Hooked>>,
    readers: u32,
    action: impl Fn(&Cache<u32, Hooked>) + Send + Sync + 'static,
) {
    let action = Arc::new(action);
    for key in 0..readers {
        let cache_in_hook = Arc::downgrade(cache);
        let action = Arc::clone(&action);
        let hook = move || {
            let cache = cache_in_hook.upgrade().unwrap();
            if key + 1 < readers {
                assert!(cache.get(&(key + 1)).is_some())
            } else {
                action(&cache)
            }
        };
        cache.insert(key, hooked(key, hook));
    }
    assert!(cache.get(&0).is_some());
}

/// Returns how many steps it takes to replace an entry, once the lock has settled on this thread.
fn steps_of_a_replacement(cache: &Cache<u32, Hooked>) -> usize {
    let [.., steps] = [(); 4].map(|()| {
        let before = context_switches();
        cache.insert(u32::MAX, hooked(0, || ()));
        context_switches() - before
    });
    steps
}

/// Runs `check` once. It has one thread, so there is only one schedule.
fn on_one_thread(check: fn()) {
    let mut config = shuttle::Config::new();
    config.silence_warnings = true;
    config.stack_size = 1 << 22;
    shuttle::Runner::new(RandomScheduler::new_from_seed(SEED, 1), config).run(check);
}

#[test]
fn a_writer_takes_as_many_steps_beside_many_paused_readers_as_beside_a_few() {
    on_one_thread(|| {
        let [beside_few, beside_many] = [4, 40].map(|readers| {
            let cache = Arc::new(Cache::builder().weight(|_| 1).build());
            let steps = Arc::new(OnceLock::new());
            let counted = Arc::clone(&steps);
            while_readers_are_paused(&cache, readers, move |cache| {
                for key in 0..readers {
                    assert!(cache.invalidate(&key));
                }
                counted.set(steps_of_a_replacement(cache)).unwrap();
            });
            assert_eq!(Value::alive().len(), 1, "a removed entry outlived its reader");
            *steps.get().unwrap()
        });
        assert_eq!(beside_many, beside_few);
    });
}

#[test]
fn a_writer_takes_as_many_steps_after_a_burst_of_readers_as_before() {
    on_one_thread(|| {
        let cache = Arc::new(Cache::builder().weight(|_| 1).build());
        let before = steps_of_a_replacement(&cache);
        while_readers_are_paused(&cache, 40, |_| ());
        assert_eq!(steps_of_a_replacement(&cache), before);
    });
}

#[test]
fn invalidate_if_takes_about_as_many_steps_as_invalidating_each_key() {
    fn steps(remove: fn(&Cache<u32, String>)) -> usize {
        let cache = Cache::builder().weight(|_| 1).build();
        for key in 0..100 {
            cache.insert(key, String::new());
        }
        let before = context_switches();
        remove(&cache);
        assert_eq!(cache.len(), 0);
        context_switches() - before
    }
    on_one_thread(|| {
        let by_key = steps(|cache| (0..100).for_each(|key| assert!(cache.invalidate(&key))));
        let by_predicate = steps(|cache| cache.invalidate_if(|_, _| true));
        assert!(by_predicate < 2 * by_key, "{by_predicate} steps against {by_key}");
    });
}
