//! Expansions in unusual surroundings. The packages in `tests/editions` build this too.

#![forbid(unsafe_code)]

/// A function of each form, with options that between them use every part of the expansion.
macro_rules! functions {
    ($($extra:tt)*) => {
        static CLOCK: ::memo_runtime::ManualClock = ::memo_runtime::ManualClock::new();

        #[::memo_runtime::memoize(
            ttl = "1h", idle = 60, capacity = 8, policy = lru, clock = &CLOCK, name = "hygiene",
            cache_if = |v| *v > 0, tags = ["hygiene"], refresh_if = text.is_empty(), handle,
            $($extra)*
        )]
        fn free(text: &str, _: f64) -> ::std::result::Result<usize, ()> {
            ::std::result::Result::Ok(crate::run!())
        }

        #[::memo_runtime::memoize(key = (n, 0), handle = Later, $($extra)*)]
        async fn later(n: u8) -> usize {
            crate::run!()
        }

        #[::memo_runtime::memoize(callback = done, $($extra)*)]
        fn calling(done: impl ::std::ops::FnOnce(usize) + ::std::marker::Send + 'static) {
            done(crate::run!());
        }

        struct Owner(::memo_runtime::Slot<usize>);

        impl Owner {
            #[::memo_runtime::memoize(cache = self.0, $($extra)*)]
            fn slot(&self) -> usize {
                crate::run!()
            }

            #[::memo_runtime::memoize(skip(self), local, last, $($extra)*)]
            fn latest(&self, _n: u8) -> usize {
                crate::run!()
            }
        }

        #[::core::prelude::v1::test]
        fn every_form_memoizes() {
            let owner = Owner(::memo_runtime::Slot::new());
            for _ in 0..2 {
                let runs = [free("a", 0.0).unwrap(), owner.slot(), owner.latest(0)];
                ::std::assert_eq!(runs, [1; 3]);
                ::std::assert_eq!(crate::support::finish(later(0)), 1);
                calling(|run| ::std::assert_eq!(run, 1));
            }
            ::std::assert!(free::invalidate("a", 0.0) && Later::invalidate(0));
        }
    };
}

mod without_the_prelude {
    #![no_implicit_prelude]

    functions!();
}

mod with_standard_names_taken {
    #![allow(dead_code, non_camel_case_types, unused_macros)]

    macro_rules! take {
        ($($name:ident)*) => {$(struct $name;)*};
    }
    macro_rules! take_macros {
        ($($name:ident)*) => {$(macro_rules! $name { () => {}; })*};
    }
    take!(Option Some None Result Ok Err Box Vec String Clone Send Sync Sized Default Into From);
    take!(Fn FnOnce FnMut Future Hash Eq Duration Cache ToOwned u64 bool);
    take_macros!(concat module_path stringify vec format thread_local unreachable);
    mod core {}
    mod std {}
    mod memo_runtime {}

    functions!();
}

mod with_the_crate_re_exported {
    mod facade {
        pub use memo_runtime as caching;
    }

    functions!(crate = crate::hygiene::with_the_crate_re_exported::facade::caching);
}

#[test]
fn no_name_of_ours_hides_one_of_the_users() {
    const CACHE: usize = 10;
    const SITE: usize = 20;
    fn inner() -> usize {
        30
    }
    fn key() -> usize {
        40
    }
    #[memo_runtime::memoize(capacity = CACHE + key(), key = SITE + inner())]
    fn f() -> usize {
        CACHE + SITE + inner() + key() + crate::run!()
    }
    // Without `handle`, the function's name is still free in the type namespace.
    mod f {}
    assert_eq!([f(), f()], [101, 101]);
}
