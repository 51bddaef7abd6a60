//! Learns where the answer to one call came from, for `with_source`.

use std::sync::{Arc, OnceLock};

use super::miss::Keeper;
use super::run::Call;
use crate::stats::Source;

/// It has nothing to learn from a call that hits at once. Any other gets a place to say how it was
/// answered, and leaves that empty if it ran.
pub struct Witness(Option<Arc<OnceLock<Source>>>);

impl Witness {
    pub const NEW: Self = Self(None);

    /// Once the call has returned.
    #[inline]
    #[must_use]
    pub fn source(self) -> Source {
        self.0.map_or(Source::Hit, |told| told.get().copied().unwrap_or(Source::Ran))
    }
}

impl<H: Keeper<K, V>, K, V, R, S> Call<H, K, V, R, S> {
    #[inline]
    #[must_use]
    pub fn tell(mut self, witness: &mut Witness) -> Self {
        if let Self::Miss(miss, _) = &mut self {
            miss.caller.extras().source = Some(Arc::clone(witness.0.insert(Arc::default())));
        }
        self
    }
}
