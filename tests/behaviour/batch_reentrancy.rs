//! User code that calls a batch function while the batch holds claims. No such call may wait for
//! the batch that it runs in.

use std::cell::Cell;
use std::collections::HashMap;
use std::sync::LazyLock;

use memo_runtime::{Cache, memoize};

use crate::support::*;

thread_local! {
    /// What each `Clone` and `Drop` of a [`Nosy`] calls on this thread.
    static HOOK: Cell<Option<fn()>> = const { Cell::new(None) };
    static HOOK_CALLS: Cell<usize> = const { Cell::new(0) };
    /// The number of the [`Nosy`] whose `Clone` panics.
    static UNCLONABLE: Cell<Option<u32>> = const { Cell::new(None) };
}

/// An id, value, argument or error whose `Clone` and `Drop` call the hook.
#[derive(Debug, PartialEq, Eq, Hash)]
struct Nosy(u32);

fn call_hook() {
    // The hook is taken, so that its own clones and drops do not call it again.
    if let Some(hook) = HOOK.take() {
        hook();
        HOOK_CALLS.set(HOOK_CALLS.get() + 1);
        HOOK.set(Some(hook));
    }
}

impl Clone for Nosy {
    fn clone(&self) -> Self {
        assert_ne!(UNCLONABLE.get(), Some(self.0), "this clone fails");
        call_hook();
        Self(self.0)
    }
}

impl Drop for Nosy {
    fn drop(&mut self) {
        call_hook();
    }
}

/// Runs `test` with `hook` set, and fails if it hangs or never calls the hook.
fn with_hook(hook: fn(), test: fn()) {
    let calls = elsewhere(move || {
        HOOK.set(Some(hook));
        test();
        HOOK.set(None);
        HOOK_CALLS.get()
    });
    assert_ne!(calls, 0);
}

/// Whether this is a call by the hook, whose run must not fail.
fn in_hook() -> bool {
    HOOK.get().is_none()
}

fn numbers(ids: &[Nosy]) -> Vec<u32> {
    ids.iter().map(|id| id.0).collect()
}

// `ttl = 0` or `cache_if` keeps the hook's calls from leaving an entry that the batch would hit.

#[test]
fn a_run_that_succeeds() {
    #[memoize(batch = ids, ttl = 0, skip(_extra))]
    fn f(ids: Vec<Nosy>, _extra: Nosy) -> HashMap<Nosy, Nosy> {
        ids.into_iter().map(|id| (id.clone(), id)).collect()
    }
    with_hook(
        || assert_eq!(f(vec![Nosy(1), Nosy(2)], Nosy(0)).len(), 2),
        || assert_eq!(f(vec![Nosy(1), Nosy(2)], Nosy(0))[&Nosy(2)], Nosy(2)),
    );
}

#[test]
fn a_body_that_panics() {
    #[memoize(batch = ids, in_order, ttl = 0, skip(_extra))]
    fn f(ids: &[Nosy], _extra: Nosy) -> Vec<u32> {
        assert!(in_hook(), "the back end is down");
        numbers(ids)
    }
    with_hook(
        || assert_eq!(f(&[Nosy(1), Nosy(2)], Nosy(0)), [1, 2]),
        || assert!(panics(|| f(&[Nosy(1), Nosy(2)], Nosy(0)))),
    );
}

#[test]
fn a_method_that_panics_and_uses_only_part_of_an_argument() {
    struct Service;
    impl Service {
        #[memoize(batch = ids, in_order, ttl = 0, skip(self, pair))]
        fn f(&self, ids: &[Nosy], pair: (Nosy, Nosy)) -> Vec<u32> {
            drop(pair.0);
            assert!(in_hook(), "the back end is down");
            numbers(ids)
        }
    }
    with_hook(
        || assert_eq!(Service.f(&[Nosy(1)], (Nosy(0), Nosy(0))), [1]),
        || assert!(panics(|| Service.f(&[Nosy(1)], (Nosy(0), Nosy(0))))),
    );
}

#[test]
fn a_body_that_returns_too_few_values() {
    #[memoize(batch = ids, in_order, ttl = 0)]
    fn f(ids: &[Nosy]) -> Vec<Nosy> {
        vec![ids[0].clone()]
    }
    with_hook(
        || assert_eq!(f(&[Nosy(2)]), [Nosy(2)]),
        || assert!(panics(|| f(&[Nosy(1), Nosy(2)]))),
    );
}

#[test]
fn a_closure_that_panics_half_way() {
    #[memoize(batch = ids, in_order, cache_if = |n: &u32| {
        assert!(*n != 2 || in_hook(), "this closure fails");
        false
    })]
    fn f(ids: &[Nosy]) -> Vec<u32> {
        numbers(ids)
    }
    with_hook(
        || assert_eq!(f(&[Nosy(2), Nosy(3)]), [2, 3]),
        || assert!(panics(|| f(&[Nosy(1), Nosy(2), Nosy(3)]))),
    );
}

#[test]
fn an_argument_whose_clone_panics() {
    #[memoize(batch = ids, in_order, ttl = 0, skip(_first, _second))]
    fn f(ids: Vec<Nosy>, _first: Nosy, _second: Nosy) -> Vec<u32> {
        numbers(&ids)
    }
    with_hook(
        || assert_eq!(f(vec![Nosy(1)], Nosy(0), Nosy(0)), [1]),
        || {
            UNCLONABLE.set(Some(9));
            assert!(panics(|| f(vec![Nosy(1)], Nosy(0), Nosy(9))));
        },
    );
}

#[test]
fn a_remembered_error_that_ends_the_call_after_a_claim() {
    static CACHE: LazyLock<Cache<u32, u32>> =
        LazyLock::new(|| Cache::builder().retry_after(secs(3600)).cache_if(|_| false).build());
    #[memoize(batch = ids, in_order, cache = CACHE)]
    fn f(ids: &[u32]) -> Result<Vec<u32>, Nosy> {
        if ids == [2] { Err(Nosy(2)) } else { Ok(ids.to_vec()) }
    }
    assert_eq!(f(&[2]), Err(Nosy(2)));
    with_hook(|| assert_eq!(f(&[1]), Ok(vec![1])), || assert_eq!(f(&[1, 2]), Err(Nosy(2))));
}

#[test]
fn an_async_run_that_is_cancelled_or_panics() {
    #[memoize(batch = ids, in_order, ttl = 0, skip(_extra))]
    async fn f(ids: &[Nosy], _extra: Nosy) -> Vec<u32> {
        pause().await;
        assert!(in_hook(), "the back end is down");
        numbers(ids)
    }
    let hook = || assert_eq!(finish(f(&[Nosy(1), Nosy(2)], Nosy(0))), [1, 2]);
    with_hook(hook, || drop(start(f(&[Nosy(1), Nosy(2)], Nosy(0)))));
    with_hook(hook, || assert!(panics(|| finish(f(&[Nosy(1), Nosy(2)], Nosy(0))))));
}

#[test]
fn a_call_by_a_drop_after_a_panic_leaves_the_cache_usable() {
    #[memoize(batch = ids, in_order, handle)]
    fn f(ids: &[Nosy]) -> Vec<u32> {
        if ids.len() == 2 && HOOK.replace(Some(|| assert_eq!(f(&[Nosy(2)]), [2]))).is_none() {
            panic!("the back end is down");
        }
        numbers(ids)
    }
    elsewhere(|| {
        assert!(panics(|| f(&[Nosy(1), Nosy(2)])));
        HOOK.set(None);
        assert_ne!(HOOK_CALLS.get(), 0);
    });
    assert_eq!(elsewhere(|| (f(&[Nosy(1)]), f(&[Nosy(2)]))), (vec![1], vec![2]));
    assert_eq!(f::stats().entries, 2);
}

#[test]
fn a_tracked_run_that_succeeds_or_panics() {
    #[memoize(batch = ids, in_order, track, cache_if = |_| false)]
    fn f(ids: &[Nosy]) -> Vec<u32> {
        assert!(ids.len() < 3, "the back end is down");
        numbers(ids)
    }
    let hook = || assert_eq!(f(&[Nosy(2)]), [2]);
    with_hook(hook, || assert_eq!(f(&[Nosy(1), Nosy(2)]), [1, 2]));
    with_hook(hook, || assert!(panics(|| f(&[Nosy(1), Nosy(2), Nosy(3)]))));
}
