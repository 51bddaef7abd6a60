//! `configure`. Its closures last as long as the process, so each test has a process of its own.

use std::collections::BTreeSet;
use std::sync::{Barrier, Once};
use std::thread;

use memo_runtime::{AnyCache, Cache, configure, memoize};
use support::{Gate, Log, elsewhere, finish, panics, run, spawn};

/// The number of each closure that was called, and the name of its cache.
static CALLS: Log<(u8, String)> = Log::new();

fn logger(number: u8) -> impl Fn(&AnyCache) {
    move |cache| CALLS.push((number, cache.name().into()))
}

fn calls() -> Vec<String> {
    CALLS.take().iter().map(|(number, name)| format!("{name} {number}")).collect()
}

#[memoize(name = "a")]
fn a() -> usize {
    run!()
}

#[memoize(name = "b")]
fn b() -> usize {
    run!()
}

alone! {
    fn each_listed_cache_gets_each_closure_once_and_in_order() {
        #[memoize(name = "generic")]
        async fn generic<const N: u8>() {}
        #[memoize(name = "handled", handle)]
        fn handled() {}
        #[memoize(name = "local", local)]
        fn local() {}
        #[memoize(cache = cache, tags = ["tag"])]
        fn tagged(cache: &Cache<(), ()>) {}

        a();
        let _early = Cache::<u8, u8>::builder().name("early").build();
        configure(logger(1));
        assert_eq!(calls(), ["a 1", "early 1"]);
        configure(logger(2));
        assert_eq!(calls(), ["a 2", "early 2"]);

        assert_eq!([a(), b(), b()], [1; 3]);
        assert_eq!(calls(), ["b 1", "b 2"]);
        let _late = Cache::<u8, u8>::builder().name("late").build();
        assert_eq!(calls(), ["late 1", "late 2"]);
        handled::prime(());
        handled();
        assert_eq!(calls(), ["handled 1", "handled 2"]);
        for _ in 0..2 {
            finish(generic::<1>());
            finish(generic::<2>());
            local();
            tagged(&Cache::new());
        }
        assert_eq!(calls(), ["generic 1", "generic 2", "generic 1", "generic 2"]);
    }

    #[cfg(feature = "with-sqlite")]
    fn a_stored_cache_is_configured_when_it_is_built() {
        configure(logger(1));
        let store = memo_runtime::store::Sqlite::new(":memory:").timeout(support::PATIENCE);
        let cache = Cache::<u8, u8>::builder().build_stored(store, "stored", 0);
        assert_eq!(calls(), ["stored 1"]);
        assert_eq!((cache.get(&0), cache.stats().not_found), (None, 1));
    }

    fn a_setting_applies_to_the_first_call_of_a_method() {
        struct Shop;
        impl Shop {
            #[memoize(skip(self))]
            fn price(&self) -> usize {
                run!()
            }
        }
        configure(|cache| {
            assert_eq!(cache.stats(), Default::default());
            cache.set_enabled(!cache.name().ends_with("Shop::price"));
        });
        assert_eq!([Shop.price(), Shop.price(), a(), a()], [1, 2, 1, 1]);
    }

    fn other_first_calls_and_a_later_configure_wait_for_the_closure() {
        static GATE: Gate = Gate::new();
        configure(|cache| {
            if cache.name() == "a" {
                GATE.hold();
                assert_eq!(cache.stats(), Default::default());
                cache.set_enabled(false);
                logger(1)(cache);
            }
        });
        let first = spawn(a);
        GATE.reached(1);
        let others = [spawn(a), spawn(a)];
        assert_eq!(elsewhere(b), 1, "another cache does not wait");
        let later = spawn(|| {
            configure(logger(2));
            calls()
        });
        thread::sleep(std::time::Duration::from_millis(50));
        GATE.open(1);
        let mut runs = BTreeSet::from(others.map(|other| other.join()));
        runs.insert(first.join());
        assert_eq!(runs, [1, 2, 3].into());
        assert_eq!(later.join(), ["a 1", "a 2", "b 2"]);
    }

    fn racing_threads_give_every_cache_the_same_closures_in_the_same_order() {
        let barrier = Barrier::new(8);
        let work = |number: u8| {
            barrier.wait();
            let mut caches = Vec::new();
            for round in 0..10 {
                configure(logger(number * 10 + round));
                caches.push(Cache::<u8, u8>::builder().name(format!("{number}.{round}")).build());
                assert_eq!([a(), b()], [1, 1]);
            }
            caches
        };
        let _caches: Vec<_> = thread::scope(|scope| {
            let threads: Vec<_> = (0..8).map(|number| scope.spawn(move || work(number))).collect();
            threads.into_iter().map(|thread| thread.join().unwrap()).collect()
        });
        let calls = CALLS.take();
        let closures_of = |name: &str| -> Vec<u8> {
            calls.iter().filter(|call| call.1 == name).map(|call| call.0).collect()
        };
        let order = closures_of("a");
        assert_eq!((order.len(), BTreeSet::from_iter(&order).len()), (80, 80));
        assert_eq!(calls.len(), 80 * 82);
        for cache in memo_runtime::caches() {
            assert_eq!(closures_of(cache.name()), order);
        }
    }

    fn a_panic_reaches_the_caller_and_skips_no_other_closure_or_cache() {
        #[memoize(name = "late")]
        fn late() -> usize {
            run!()
        }
        assert_eq!([a(), b()], [1, 1]);
        assert!(panics(|| configure(|cache| {
            logger(1)(cache);
            panic!("no such setting");
        })));
        configure(logger(2));
        assert_eq!(calls(), ["a 1", "b 1", "a 2", "b 2"]);
        assert!(panics(late));
        assert_eq!([elsewhere(late), late()], [1, 1]);
        assert_eq!(calls(), ["late 1", "late 2"]);
    }

    fn a_closure_may_call_memoized_functions_even_the_one_that_it_configures() {
        configure(|cache| {
            assert_eq!([a(), b()], [1, 1]);
            logger(1)(cache);
        });
        configure(logger(2));
        assert_eq!(elsewhere(a), 1);
        assert_eq!(calls(), ["b 1", "b 2", "a 1", "a 2"]);
        assert_eq!((memo_runtime::caches().len(), [a(), b()], calls().len()), (2, [1, 1], 0));
    }

    fn closures_on_two_threads_may_call_each_others_function() {
        static BOTH_INSIDE: Barrier = Barrier::new(2);
        configure(|cache| {
            BOTH_INSIDE.wait();
            assert_eq!(if cache.name() == "a" { b() } else { a() }, 1);
            logger(1)(cache);
        });
        assert_eq!([spawn(a), spawn(b)].map(|thread| thread.join()), [1, 1]);
        let mut calls = calls();
        calls.sort();
        assert_eq!(calls, ["a 1", "b 1"]);
    }

    fn a_closure_may_call_configure() {
        static ONCE: Once = Once::new();
        assert_eq!([a(), b()], [1, 1]);
        elsewhere(|| configure(|cache| {
            ONCE.call_once(|| configure(logger(2)));
            logger(1)(cache);
        }));
        assert_eq!(calls(), ["a 1", "a 2", "b 1", "b 2"]);
    }

    fn a_closure_that_a_first_call_adds_reaches_the_older_caches() {
        a();
        configure(|cache| {
            if cache.name() == "b" {
                configure(logger(2));
            }
        });
        assert_eq!((elsewhere(b), calls()), (1, vec!["b 2".to_owned(), "a 2".to_owned()]));
    }
}
