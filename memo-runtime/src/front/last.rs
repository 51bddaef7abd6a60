//! One entry, small enough to be a field of every instance of a type.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use once_cell::sync::{Lazy, OnceCell};

use crate::cache::{Config, Core, upkeep};
use crate::call::miss::Keeper;
use crate::call::outcome::Outcome;
use crate::call::{CoreRef, Keyed};
use crate::key::Query;
use crate::key::form::ByEquality;
use crate::raw::Seats;
use crate::sync::{cores, global};

/// A cache of one entry, for `cache = self.field`. Its keys need `PartialEq`, not `Hash`.
///
/// It is two words until it is used. A clone starts empty, and all are equal and hash alike, so the
/// owner's derives keep their meaning.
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

/// One value, computed once, until it is cleared.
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
    /// What every `Last` has in common with the others.
    static COMMON: Lazy<(Seats, Arc<Config>)> = Lazy::new(|| {
        (Seats::new(4 * cores()), Arc::new(Config { capacity: Some(1), counted: false, ..Config::DEFAULT }))
    });
}

/// The cache of a [`Last`], which takes no tags.
#[derive(Clone)]
pub struct Untagged<C>(C);

type Borrowed<'a, K, V> = Untagged<&'a Arc<Core<K, V>>>;

impl<K, V> CoreRef<K, V> for Borrowed<'_, K, V> {
    type Kept = Untagged<Arc<Core<K, V>>>;

    const RECORDED: bool = false;

    #[inline]
    fn core(&self) -> &Core<K, V> {
        self.0
    }

    fn keep(&self) -> Self::Kept {
        Untagged(Arc::clone(self.0))
    }
}

impl<K, V> Keeper<K, V> for Untagged<Arc<Core<K, V>>> {}

impl<K, V> Deref for Untagged<Arc<Core<K, V>>> {
    type Target = Core<K, V>;

    #[inline]
    fn deref(&self) -> &Core<K, V> {
        &self.0
    }
}

impl<K, V> Last<K, V> {
    /// An empty one.
    #[must_use]
    pub const fn new() -> Self {
        Self(OnceCell::new())
    }

    /// Removes the entry. A run in flight finishes for its callers, and is not stored.
    pub fn clear(&self) {
        self.0.get().map(|core| upkeep::clear(&**core));
    }

    #[doc(hidden)]
    #[inline]
    pub fn __compares(&self) -> ByEquality {
        ByEquality
    }

    #[doc(hidden)]
    #[inline]
    pub fn __at<Q: Query<Owned = K>, R, S>(
        &self,
        query: Q,
        outcome: Outcome<V, R, S>,
    ) -> Keyed<Borrowed<'_, K, V>, Q, V, R, S> {
        Keyed::new(Untagged(self.0.get().unwrap_or_else(|| self.start())), query, outcome)
    }

    #[cold]
    fn start(&self) -> &Arc<Core<K, V>> {
        let (seats, config) = Lazy::force(&COMMON).clone();
        self.0.get_or_init(|| Arc::new(Core::new(config, None, Some(seats))))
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
