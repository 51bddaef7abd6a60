//! [`Last`] and [`Slot`], caches of one entry that are small enough to be a field of a struct.
//!
//! Each is an ordinary `Core` with a capacity of one, created on first use. All of them share one
//! configuration and one set of reader slots, to keep each of them small.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use once_cell::sync::{Lazy, OnceCell};

use crate::cache::{Config, Core, invalidate};
use crate::call::outcome::Outcome;
use crate::call::tier::MemoryOnly;
use crate::call::{CacheHandle, CoreRef, Keyed};
use crate::key::Query;
use crate::key::form::ByEquality;
use crate::raw::ReaderSlots;
use crate::sync::{cores, global};

/// A cache of one entry, for `cache = self.field`. Its keys need `PartialEq`, but not `Hash`.
///
/// It takes two words of memory until it is used. A clone starts empty. Any two are equal and have
/// the same hash, so the field does not change what the owner's derived traits mean.
///
/// ```
/// use memo_runtime::{Last, memoize};
///
/// #[derive(Clone, Debug, Default, PartialEq)]
/// struct Angle {
///     radians: f64,
///     degrees: Last<f64, f64>,
/// }
///
/// impl Angle {
///     #[memoize(cache = self.degrees, key = self.radians)]
///     fn degrees(&self) -> f64 {
///         self.radians.to_degrees()
///     }
/// }
///
/// let mut angle = Angle::default();
/// assert_eq!(angle.degrees(), 0.0);
/// angle.radians = std::f64::consts::PI;
/// assert_eq!(angle.degrees(), 180.0);
/// ```
pub struct Last<K, V>(OnceCell<Arc<Core<K, V>>>);

/// A cache of one value with no key. The value is computed once, and kept until it is cleared.
///
/// ```
/// use memo_runtime::{Slot, memoize};
///
/// struct Text {
///     body: String,
///     words: Slot<usize>,
/// }
///
/// impl Text {
///     #[memoize(cache = self.words)]
///     fn words(&self) -> usize {
///         self.body.split_whitespace().count()
///     }
/// }
///
/// let mut text = Text { body: "one two".into(), words: Slot::new() };
/// assert_eq!(text.words(), 2);
/// text.body += " three";
/// text.words.clear();
/// assert_eq!(text.words(), 3);
/// ```
pub type Slot<V> = Last<(), V>;

global! {
    /// The reader slots and the configuration that every `Last` uses.
    static SHARED_PARTS: Lazy<(ReaderSlots, Arc<Config>)> = Lazy::new(|| {
        let config = Config { capacity: Some(1), counts_hits: false, ..Config::DEFAULT };
        (ReaderSlots::new(4 * cores()), Arc::new(config))
    });
}

/// A reference to the core of a [`Last`]. It is a type of its own so that `tags` and `track`, which
/// a `Last` does not support, fail to compile.
#[derive(Clone)]
pub struct Untagged<C>(C);

type UntaggedRef<'a, K, V> = Untagged<&'a Arc<Core<K, V>>>;

impl<K, V> CoreRef<K, V> for UntaggedRef<'_, K, V> {
    type Handle = Untagged<Arc<Core<K, V>>>;

    const IS_DEPENDENCY: bool = false;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self.0
    }

    fn to_handle(&self) -> Self::Handle {
        Untagged(Arc::clone(self.0))
    }
}

impl<K, V> CacheHandle<K, V> for Untagged<Arc<Core<K, V>>> {
    type Tier = MemoryOnly;
}

impl<K, V> Deref for Untagged<Arc<Core<K, V>>> {
    type Target = Core<K, V>;

    #[inline]
    fn deref(&self) -> &Core<K, V> {
        &self.0
    }
}

impl<K, V> Last<K, V> {
    /// Creates an empty cache.
    #[must_use]
    pub const fn new() -> Self {
        Self(OnceCell::new())
    }

    /// Removes the entry. A run in flight still answers its callers, but its result is not stored.
    pub fn clear(&self) {
        if let Some(core) = self.0.get() {
            invalidate::clear(&**core);
        }
    }

    /// Tells the expansion how this cache compares keys.
    #[doc(hidden)]
    #[inline]
    pub fn __compares(&self) -> ByEquality {
        ByEquality
    }

    /// Begins a call of a function that has `cache = ..`.
    #[doc(hidden)]
    #[inline]
    pub fn __at<Q: Query<Owned = K>, R, S>(
        &self,
        query: Q,
        outcome: Outcome<V, R, S>,
    ) -> Keyed<UntaggedRef<'_, K, V>, Q, V, R, S> {
        Keyed::new(Untagged(self.0.get().unwrap_or_else(|| self.create_core())), query, outcome)
    }

    #[cold]
    fn create_core(&self) -> &Arc<Core<K, V>> {
        let (reader_slots, config) = Lazy::force(&SHARED_PARTS).clone();
        self.0.get_or_init(|| Arc::new(Core::new(config, None, Some(reader_slots))))
    }
}

impl<K, V> UnwindSafe for Last<K, V> {}
impl<K, V> RefUnwindSafe for Last<K, V> {}

impl<K, V> Default for Last<K, V> {
    fn default() -> Self {
        Self::new()
    }
}

impl<K, V> Clone for Last<K, V> {
    fn clone(&self) -> Self {
        Self::new()
    }
}

impl<K, V> PartialEq for Last<K, V> {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl<K, V> Eq for Last<K, V> {}

impl<K, V> PartialOrd for Last<K, V> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<K, V> Ord for Last<K, V> {
    fn cmp(&self, _: &Self) -> Ordering {
        Ordering::Equal
    }
}

impl<K, V> Hash for Last<K, V> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

impl<K, V> fmt::Debug for Last<K, V> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Last").finish_non_exhaustive()
    }
}
