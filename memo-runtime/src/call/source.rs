//! Finds out where the result of one call came from, for `with_source`.

use std::sync::{Arc, OnceLock};

use crate::stats::Source;

/// The slot in which a call that missed records its source. A call that ran the body leaves it empty.
pub(super) type SourceSlot = Arc<OnceLock<Source>>;

/// Reads a call's source after the call has returned. A plain hit allocates no slot.
pub struct SourceRecorder(Option<SourceSlot>);

impl SourceRecorder {
    pub const NEW: Self = Self(None);

    /// Makes the slot for a call that has missed.
    #[inline]
    pub(super) fn new_slot(&mut self) -> SourceSlot {
        Arc::clone(self.0.insert(Arc::default()))
    }

    /// Returns the source of a call that has returned.
    #[inline]
    #[must_use]
    pub fn source(self) -> Source {
        match self.0 {
            None => Source::Hit,
            Some(slot) => slot.get().copied().unwrap_or(Source::Ran),
        }
    }
}
