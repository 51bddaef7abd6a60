//! The early exits for the usual miss keep the guarantees. A shard takes them only once it has stored a
//! value, so each function here has one shard, and first stores key 0.

use memo_runtime::{ManualClock, memoize};

use crate::support::{elsewhere, secs};

/// The tests, for one type of key. A number is claimed inside the look-up, and a `Box` after it.
macro_rules! tests {
    ($module:ident, $key:ty) => {
        #[allow(clippy::boxed_local, reason = "the box makes a key that is no number")]
        mod $module {
            use memo_runtime::{ManualClock, memoize};

            use crate::run;
            use crate::support::*;

            fn key(number: u32) -> $key {
                number.into()
            }

            #[test]
            fn a_second_caller_joins_the_run() {
                static GATE: Gate = Gate::holding(2, 2);
                #[memoize(capacity = 100, handle)]
                fn f(_key: $key) -> usize {
                    GATE.hold()
                }
                let first = spawn(|| [f(key(0)), f(key(1))]);
                GATE.reached(2);
                // These give the second thread the biased lock.
                let second = spawn(|| {
                    for _ in 0..100 {
                        f::invalidate(key(2));
                    }
                    f(key(1))
                });
                std::thread::sleep(std::time::Duration::from_millis(50));
                GATE.open(2);
                assert_eq!((first.join(), second.join()), ([1, 2], 2));
            }

            #[test]
            fn a_call_inside_its_own_run_is_seen_as_a_cycle() {
                #[memoize(capacity = 100, handle, skip(depth))]
                fn f(number: $key, depth: u32) -> usize {
                    let run = run!();
                    if depth == 1 {
                        assert_eq!(f(number, 0), 3);
                        assert_eq!(f::peek(key(1)), None);
                    }
                    run
                }
                f(key(0), 0);
                assert_eq!([f(key(1), 1), f(key(1), 0)], [2, 2]);
            }

            #[test]
            fn a_run_that_was_invalidated_is_not_stored() {
                #[memoize(capacity = 100, handle)]
                fn f(number: $key) -> usize {
                    let run = run!();
                    if run == 2 {
                        f::invalidate(number);
                    }
                    run
                }
                assert_eq!([0, 1, 1, 1].map(|number| f(key(number))), [1, 2, 3, 3]);
            }

            #[test]
            fn a_refresh_replaces_the_value() {
                #[memoize(capacity = 100, handle)]
                fn f(_key: $key) -> usize {
                    run!()
                }
                assert_eq!([f(key(0)), f::refresh(key(0)), f(key(0))], [1, 2, 2]);
                assert_eq!(f::stats().entries, 1);
            }

            #[test]
            fn a_refresh_of_an_evicted_key_removes_what_was_made_from_it() {
                #[memoize(capacity = 1, handle)]
                fn input(_key: $key) -> usize {
                    run!()
                }
                #[memoize(track)]
                fn derived() -> usize {
                    input(key(0))
                }
                assert_eq!([derived(), input(key(1)), derived()], [1, 2, 1]);
                assert_eq!([input::refresh(key(0)), derived()], [3, 3]);
            }

            #[test]
            fn a_run_that_ends_during_a_later_refresh_is_replaced_by_it() {
                static GATE: Gate = Gate::holding(2, 3);
                #[memoize(capacity = 100, handle)]
                fn f(_key: $key) -> usize {
                    GATE.hold()
                }
                let older = spawn(|| [f(key(0)), f(key(1))]);
                GATE.reached(2);
                let newer = spawn(|| f::refresh(key(1)));
                GATE.reached(3);
                GATE.open(2);
                assert_eq!((older.join(), f::peek(key(1))), ([1, 2], Some(2)));
                GATE.open(3);
                assert_eq!((newer.join(), f(key(1)), f::stats().entries), (3, 3, 2));
            }

            #[test]
            fn a_disabled_cache_stores_nothing() {
                #[memoize(capacity = 100, handle)]
                fn f(_key: $key) -> usize {
                    run!()
                }
                f(key(0));
                f::cache().set_enabled(false);
                assert_eq!([f(key(1)), f(key(1))], [2, 3]);
            }

            #[test]
            fn new_limits_apply_to_later_misses() {
                static CLOCK: ManualClock = ManualClock::new();
                #[memoize(capacity = 100, clock = &CLOCK, handle)]
                fn f(_key: $key) -> usize {
                    run!()
                }
                f(key(0));
                f::cache().set_ttl(secs(0));
                assert_eq!((f(key(1)), f::stats().entries), (2, 0));
                f::cache().set_ttl(secs(5));
                assert_eq!([f(key(1)), f(key(1))], [3, 3]);
                CLOCK.advance(secs(5));
                assert_eq!(f(key(1)), 4);
                f::cache().set_capacity(0);
                assert_eq!([f(key(2)), f(key(2))], [5, 6]);
            }

            #[test]
            fn a_temporary_of_refresh_if_may_call_the_function_as_it_is_dropped() {
                struct CallsOnDrop(bool);
                impl Drop for CallsOnDrop {
                    fn drop(&mut self) {
                        if self.0 {
                            f(key(1), false);
                        }
                    }
                }
                impl CallsOnDrop {
                    fn wants_refresh(&self) -> bool {
                        false
                    }
                }
                #[memoize(capacity = 100, skip(calls), refresh_if = CallsOnDrop(calls).wants_refresh())]
                fn f(_key: $key, calls: bool) -> usize {
                    run!()
                }
                assert_eq!(elsewhere(|| [f(key(0), false), f(key(1), true)]), [1, 2]);
            }

            #[test]
            fn an_idle_time_of_zero_stores_nothing() {
                #[memoize(capacity = 100, idle = 0, handle)]
                fn f(_key: $key) {}
                f(key(0));
                f::cache().set_capacity(50);
                f(key(1));
                assert_eq!(f::stats().entries, 0);
            }
        }
    };
}

tests!(numbers, u32);
tests!(boxes, Box<u32>);

#[test]
fn a_key_may_call_the_function_while_it_is_turned_into_a_number() {
    #[derive(Hash, PartialEq, Eq)]
    struct Symbol(u8);
    impl std::borrow::Borrow<Symbol> for u8 {
        fn borrow(&self) -> &Symbol {
            &[Symbol(0), Symbol(1)][usize::from(*self)]
        }
    }
    impl ToOwned for Symbol {
        type Owned = u8;

        fn to_owned(&self) -> u8 {
            if self.0 == 1 {
                f(&Symbol(0));
            }
            self.0
        }
    }
    #[memoize(capacity = 100)]
    fn f(symbol: &Symbol) -> u8 {
        symbol.0
    }
    assert_eq!(elsewhere(|| [f(&Symbol(0)), f(&Symbol(1))]), [0, 1]);
}

/// A value that calls its function when it is cloned. The exit clones a result between its first tests
/// and those under the lock.
struct OnClone(fn());

impl Clone for OnClone {
    fn clone(&self) -> Self {
        self.0();
        Self(|| ())
    }
}

#[test]
fn a_cache_without_capacity_clones_no_result() {
    #[memoize(capacity = 0)]
    fn f() -> OnClone {
        OnClone(|| panic!("the result was cloned"))
    }
    f();
}

#[test]
fn a_result_is_not_admitted_if_the_capacity_becomes_zero_while_it_is_cloned() {
    #[memoize(capacity = 100, handle, skip(on_clone))]
    fn f(_key: u32, on_clone: fn()) -> OnClone {
        OnClone(on_clone)
    }
    f(0, || ());
    f(1, || f::cache().set_capacity(0));
    assert_eq!((f::stats().entries, f::stats().evictions), (0, 1));
}

#[test]
fn a_result_ages_while_it_is_cloned() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(capacity = 100, ttl = 5, clock = &CLOCK, handle)]
    fn f(_key: u32) -> OnClone {
        OnClone(|| CLOCK.advance(secs(5)))
    }
    // The exit leaves the first result to the general code, and stores the second itself.
    for key in [0, 1] {
        f(key);
        assert!(f::peek(key).is_none());
    }
}

#[test]
fn a_local_cache_frees_the_entries_whose_own_lifetime_has_ended() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(local, handle, clock = &CLOCK, ttl = lifetime)]
    fn f(lifetime: u64) -> u64 {
        lifetime
    }
    f(1);
    CLOCK.advance(secs(1));
    f(2);
    assert_eq!((f::stats().entries, f::stats().expirations), (1, 1));
}
