//! One entry, small enough to be a field of every instance of a type.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::sync::Arc;

use once_cell::sync::OnceCell;

use crate::call::Keyed;
use crate::call::outcome::Outcome;
use crate::flight::{
    Claim, Company, Ended, Ending, Flights, Home, Landed, Landing, Manner, Request, Start,
    Stopwatch,
};
use crate::key::Query;
use crate::key::form::ByEquality;
use crate::raw::{Contents, Entry};
use crate::sync::{Mutex, lock};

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
pub struct Last<K, V>(OnceCell<Arc<Single>>, Contents<K, V>);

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

/// The shared runs of the core without its table, which would take kilobytes for each instance.
#[derive(Default)]
pub struct Single(Mutex<State>);

#[derive(Default)]
struct State {
    /// Counted, so that callers compare and clone it outside the lock.
    entry: Option<Arc<Entry>>,
    flights: Flights,
}

impl<K, V> Last<K, V> {
    /// An empty one.
    #[must_use]
    pub const fn new() -> Self {
        Self(OnceCell::new(), PhantomData)
    }

    /// Removes the entry. A run in flight finishes for its callers, and is not stored.
    pub fn clear(&self) {
        let _old = self.0.get().and_then(|single| {
            let mut state = lock(&single.0);
            state.flights.doom_all();
            state.entry.take()
        });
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
    ) -> Keyed<&Arc<Single>, Q, V, R, S> {
        Keyed::new(self.0.get_or_init(Arc::default), query, outcome)
    }
}

impl Home for Single {
    #[inline]
    fn look_up<V: Clone + 'static>(&self, query: impl Query<Owned: 'static>) -> Result<V, u32> {
        let entry = lock(&self.0).entry.clone();
        entry
            .filter(|entry| query.matches(entry.0.as_ref().get()))
            .map(|entry| entry.1.as_ref().get::<V>().clone())
            .ok_or(0)
    }

    fn hash(&self, _: impl Query) -> u32 {
        0
    }

    fn claim(&self, request: &mut Request, start: &mut Option<Start>) -> Claim {
        let mut state = lock(&self.0);
        if request.wants_value()
            && let Some(entry) =
                state.entry.as_ref().filter(|entry| request.is_for(entry.0.as_ref())).cloned()
        {
            drop(state);
            return Claim::Hit((request.clone)(entry.1.as_ref()));
        }
        match state.flights.find(request) {
            Some(place) if request.manner == Manner::Share => {
                Claim::Wait(state.flights.join(place))
            }
            _ => {
                let ticket = state.flights.start(request);
                *start = Some(Start {
                    ticket,
                    clone: request.clone,
                    stopwatch: Stopwatch::default(),
                    company: Company::Some,
                });
                Claim::Run
            }
        }
    }

    fn land(
        &self,
        start: &mut Option<Start>,
        landing: Landing<'_>,
        ending: &dyn Fn() -> Option<Ending>,
    ) -> Landed {
        let Start { ticket, clone, .. } = start.expect("a run lands once");
        let value = if let Landing::Value(value) = landing { Some(clone(value)) } else { None };
        // All that is the user's is declared before the lock, so that it is dropped after.
        let flight: Ended;
        let _old: Option<Arc<Entry>>;
        let mut state = lock(&self.0);
        flight = state.flights.end(&ticket);
        *start = None;
        state.flights.shrink();
        if !flight.doomed && matches!(landing, Landing::Value(_) | Landing::Unwanted) {
            state.flights.doom_older(&ticket, &|key| (flight.same)(key, flight.key.as_ref()));
            _old = match value {
                Some(value) => state.entry.replace(Arc::new((flight.key, value))),
                None => state
                    .entry
                    .take_if(|entry| (flight.same)(entry.0.as_ref(), flight.key.as_ref())),
            };
        }
        drop(state);
        Landed::release(flight.waiters, ending)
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
