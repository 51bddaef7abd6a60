//! The core erases its types and claims `Send` and `Sync` for any contents, so the types that users
//! hold must not. The compiler gives the answers here. Their variance is checked in
//! `tests/ui/rustc/variance.rs`.

use std::cell::Cell;
use std::marker::PhantomData;
use std::rc::Rc;
use std::sync::MutexGuard;

use memo_runtime::{AnyCache, Cache, CacheBuilder, Last, Slot, memoize};

/// The inherent methods win where their bounds hold, and the trait's stand in elsewhere.
struct Probe<T>(PhantomData<T>);

trait Neither {
    fn is_send(&self) -> bool {
        false
    }

    fn is_sync(&self) -> bool {
        false
    }
}

impl<T> Neither for Probe<T> {}

impl<T: Send> Probe<T> {
    fn is_send(&self) -> bool {
        true
    }
}

impl<T: Sync> Probe<T> {
    fn is_sync(&self) -> bool {
        true
    }
}

/// `make` is there for its type, and is not called.
fn probe<A, T>(_make: impl FnOnce(A) -> T) -> Probe<T> {
    Probe(PhantomData)
}

/// Whether a type is `Send`, and whether it is `Sync`.
macro_rules! traits {
    ($type:ty) => {{
        let probe = Probe::<$type>(PhantomData);
        (probe.is_send(), probe.is_sync())
    }};
}

type Shared = u8;
type Unshared = Rc<u8>;

#[derive(Clone, PartialEq, Eq, Hash)]
struct OnlySend(PhantomData<Cell<u8>>);

#[derive(Clone, PartialEq, Eq, Hash)]
struct OnlySync(PhantomData<MutexGuard<'static, u8>>);

/// Expands `$check` for each pair of key and value of which one may not be shared.
macro_rules! each_unshared {
    ($check:ident) => {
        $check!(Unshared, Shared);
        $check!(Shared, Unshared);
        $check!(OnlySend, Shared);
        $check!(Shared, OnlySend);
        $check!(OnlySync, Shared);
        $check!(Shared, OnlySync);
    };
}

#[test]
fn caches_of_shareable_contents_are_send_and_sync() {
    assert_eq!(traits!(Cache<String, Vec<u8>>), (true, true));
    assert_eq!(traits!(CacheBuilder<String, Vec<u8>>), (true, true));
    assert_eq!(traits!(Last<String, Vec<u8>>), (true, true));
    assert_eq!(traits!(Slot<Vec<u8>>), (true, true));
    assert_eq!(traits!(AnyCache), (true, true));
}

/// Not even `Send` contents make a cache `Send`, as a run in flight may still share it.
#[test]
fn other_caches_are_neither() {
    macro_rules! check {
        ($key:ty, $value:ty) => {
            assert_eq!(traits!(Cache<$key, $value>), (false, false));
            assert_eq!(traits!(CacheBuilder<$key, $value>), (false, false));
            assert_eq!(traits!(Last<$key, $value>), (false, false));
            let wrapped = probe(|cache: Cache<$key, $value>| cache.wrap(|_| unreachable!()));
            assert!(!wrapped.is_send() && !wrapped.is_sync());
        };
    }
    each_unshared!(check);
}

/// Whether each kind of future is `Send`. The last two keep no reference to their cache, and their
/// bodies hold nothing, so only the run that they own can tell.
macro_rules! futures_are_send {
    ($key:ty, $value:ty) => {{
        type Later = std::future::Pending<$value>;
        type Table = &'static Cache<$key, $value>;
        type Single = &'static Last<$key, $value>;

        fn any<T>() -> T {
            unreachable!("only its type is wanted")
        }

        #[memoize(cache = any::<Table>(), key = any::<$key>())]
        async fn in_cache() -> $value {
            any::<Later>().await
        }

        #[memoize(cache = any::<Single>(), key = any::<$key>())]
        async fn in_last() -> $value {
            any::<Later>().await
        }

        let failing = || async { Err(()) };
        [
            probe(|cache: Table| cache.get_or_insert_with_async(any::<&$key>(), any::<Later>))
                .is_send(),
            probe(|cache: Table| cache.try_get_or_insert_with_async(any::<&$key>(), failing))
                .is_send(),
            probe(|()| in_cache()).is_send(),
            probe(|()| in_last()).is_send(),
        ]
    }};
}

#[test]
fn a_future_is_send_only_if_its_cache_is() {
    macro_rules! check {
        ($key:ty, $value:ty) => {
            assert_eq!(futures_are_send!($key, $value), [false; 4]);
        };
    }
    assert_eq!(futures_are_send!(Shared, Shared), [true; 4]);
    each_unshared!(check);
}
