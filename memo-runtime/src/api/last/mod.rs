//! [`Last`] and [`Slot`], caches of one entry that are small enough to be a field of a struct.
//!
//! A whole `Core` takes about a kilobyte, so a `Last` has one only while it needs one:
//!
//! - Its entry is in a small [`state`] of its own, and a hit in [`look_up`] needs nothing else.
//! - A call that misses makes a core, or shares that of the other calls which are missing. There it
//!   claims, waits and completes like any other call, and its result then replaces the entry. The
//!   last of those calls frees the core, unless the key keeps changing.

mod look_up;
mod state;

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use once_cell::sync::OnceCell;

use self::look_up::LastKeyed;
use self::state::LastState;
use crate::call::outcome::Outcome;
use crate::key::Query;
use crate::key::form::ByEquality;

/// A cache of one entry, for `cache = self.field`. Its keys need `PartialEq`, but not `Hash`.
///
/// It takes two words of memory until it is used, and then about 100 bytes beside its key and value.
/// Once its key has changed, it keeps about a kilobyte more, which makes its misses faster.
///
/// A clone starts empty. Any two are equal and have the same hash, so the field does not change what
/// the owner's derived traits mean.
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
pub struct Last<K, V>(OnceCell<Arc<LastState<K, V>>>);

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

impl<K, V> Last<K, V> {
    /// Creates an empty cache.
    #[must_use]
    pub const fn new() -> Self {
        Self(OnceCell::new())
    }

    /// Removes the entry. A run in flight still answers its callers, but its result is not stored.
    pub fn clear(&self) {
        if let Some(state) = self.0.get() {
            state.clear();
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
    ) -> LastKeyed<'_, Q, V, R, S> {
        LastKeyed::new(self.0.get().unwrap_or_else(|| self.create_state()), query, outcome)
    }

    #[cold]
    fn create_state(&self) -> &Arc<LastState<K, V>> {
        self.0.get_or_init(|| Arc::new(LastState::new()))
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
