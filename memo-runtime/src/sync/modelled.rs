//! Loom's primitives, for the shard lock and the seqlock under `--cfg memo_loom`.
//!
//! The atomics here wrap loom's for two reasons:
//!
//! - They record each place in the source that asks for more than `Relaxed`, as a [`OrderingSite`], and
//!   weaken the site that the environment variable `MEMO_WEAKEN` names. So the code under test
//!   needs no changes, and a new ordering is checked as soon as a model reaches it.
//! - Loom models `SeqCst` fences, but hardly `SeqCst` accesses. The property that our code needs
//!   from those is that a thread's `SeqCst` write is not reordered with its next `SeqCst` access.
//!   So the wrappers put a fence between exactly such a pair, and weakening either one removes it.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::fmt;
use std::panic::Location;
use std::sync::atomic::Ordering::{self, AcqRel, Acquire, Relaxed, Release, SeqCst};
use std::sync::{LazyLock, OnceLock};

pub(crate) use loom::hint::spin_loop;
pub(crate) use loom::sync::{Mutex, MutexGuard};

/// Loom's `thread_local!`, with the standard library's `const` syntax.
macro_rules! loom_thread_local {
    (static $name:ident: $type:ty = const $value:block;) => {
        loom::thread_local!(static $name: $type = $value);
    };
}
pub(crate) use loom_thread_local as thread_local;

pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap()
}

pub(crate) fn try_lock<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock().ok()
}

pub(crate) use lock as lock_briefly_held;

pub(crate) fn wait_until(mut done: impl FnMut() -> bool) {
    while !done() {
        spin_loop();
    }
}

/// What an ordering applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Access {
    Load,
    Store,
    Exchange,
    FailedExchange,
    Fence,
}

/// One ordering in the source that is stronger than `Relaxed`.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct OrderingSite {
    pub(crate) file: &'static str,
    pub(crate) line: u32,
    pub(crate) access: Access,
}

/// The form that `MEMO_WEAKEN` takes.
impl fmt::Display for OrderingSite {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}:{}:{:?}", self.file, self.line, self.access)
    }
}

static SITE_TO_WEAKEN: LazyLock<Option<String>> =
    LazyLock::new(|| std::env::var("MEMO_WEAKEN").ok());

std::thread_local! {
    /// Loom runs all the threads of a model on the thread of its test, so this is one test's set.
    static SITES_REACHED: RefCell<BTreeSet<OrderingSite>> = RefCell::default();
}

loom::thread_local! {
    /// Whether this thread has made a `SeqCst` write that no fence has followed yet.
    static HAS_UNFENCED_WRITE: Cell<bool> = Cell::new(false);
}

/// Returns the sites that this test has reached since the last call.
pub(crate) fn take_sites_reached() -> BTreeSet<OrderingSite> {
    SITES_REACHED.take()
}

/// Records the caller's site, and returns the ordering to use there: one step weaker if
/// `MEMO_WEAKEN` names the site.
#[track_caller]
fn ordering_at_site(access: Access, ordering: Ordering) -> Ordering {
    if ordering == Relaxed {
        return Relaxed;
    }
    let location = Location::caller();
    let site = OrderingSite { file: location.file(), line: location.line(), access };
    SITES_REACHED.with_borrow_mut(|sites| sites.insert(site));
    if SITE_TO_WEAKEN.as_ref().is_none_or(|name| *name != site.to_string()) {
        return ordering;
    }
    match (ordering, access) {
        (SeqCst, Access::Load | Access::FailedExchange) => Acquire,
        (SeqCst, Access::Store) => Release,
        (SeqCst, Access::Exchange | Access::Fence) => AcqRel,
        _ => Relaxed,
    }
}

/// Keeps a `SeqCst` access after this thread's earlier `SeqCst` writes.
fn order_seq_cst(access: Access, ordering: Ordering) {
    if ordering == SeqCst && HAS_UNFENCED_WRITE.with(|flag| flag.replace(access != Access::Load)) {
        loom::sync::atomic::fence(SeqCst);
    }
}

#[track_caller]
pub(crate) fn fence(ordering: Ordering) {
    let ordering = ordering_at_site(Access::Fence, ordering);
    if ordering != Relaxed {
        loom::sync::atomic::fence(ordering);
    }
}

macro_rules! atomic {
    ($name:ident, $value:ty) => {
        /// Loom cannot make an atomic in a constant, so `new` puts that off until the first use. A
        /// model must make that use before it starts a thread. `default` makes the atomic at once.
        pub(crate) struct $name {
            initial: $value,
            inner: OnceLock<loom::sync::atomic::$name>,
        }

        impl Default for $name {
            fn default() -> Self {
                let atomic = Self::new(Default::default());
                atomic.inner();
                atomic
            }
        }

        impl $name {
            pub(crate) const fn new(initial: $value) -> Self {
                Self { initial, inner: OnceLock::new() }
            }

            fn inner(&self) -> &loom::sync::atomic::$name {
                self.inner.get_or_init(|| loom::sync::atomic::$name::new(self.initial))
            }

            #[track_caller]
            pub(crate) fn load(&self, ordering: Ordering) -> $value {
                let ordering = ordering_at_site(Access::Load, ordering);
                order_seq_cst(Access::Load, ordering);
                self.inner().load(ordering)
            }

            #[track_caller]
            pub(crate) fn store(&self, value: $value, ordering: Ordering) {
                let ordering = ordering_at_site(Access::Store, ordering);
                order_seq_cst(Access::Store, ordering);
                self.inner().store(value, ordering);
            }

            #[track_caller]
            pub(crate) fn swap(&self, value: $value, ordering: Ordering) -> $value {
                let ordering = ordering_at_site(Access::Exchange, ordering);
                order_seq_cst(Access::Exchange, ordering);
                self.inner().swap(value, ordering)
            }

            #[track_caller]
            pub(crate) fn compare_exchange(
                &self,
                expected: $value,
                new: $value,
                success: Ordering,
                failure: Ordering,
            ) -> Result<$value, $value> {
                let success = ordering_at_site(Access::Exchange, success);
                let failure = ordering_at_site(Access::FailedExchange, failure);
                order_seq_cst(Access::Exchange, success);
                self.inner().compare_exchange(expected, new, success, failure)
            }
        }
    };
}

atomic!(AtomicBool, bool);
atomic!(AtomicU64, u64);
atomic!(AtomicUsize, usize);

impl AtomicU64 {
    #[track_caller]
    pub(crate) fn fetch_add(&self, value: u64, ordering: Ordering) -> u64 {
        let ordering = ordering_at_site(Access::Exchange, ordering);
        order_seq_cst(Access::Exchange, ordering);
        self.inner().fetch_add(value, ordering)
    }
}
