//! Entries that have left a cache, on their way out from under its lock.

use super::Core;
use crate::raw::{Entry, Incoming, Owned};
use crate::stats::Cause;
use crate::unwind;

/// Dropping this tells `on_evict` of its entries, and drops them. It is one word, because every
/// lock carries one and most are empty.
#[derive(Default)]
pub(super) struct Departed<'a>(Option<Box<Batch<'a>>>);

struct Batch<'a> {
    core: &'a Core,
    /// Apart from the rest, so that the usual single eviction allocates only once.
    first: (Entry, Cause),
    rest: Vec<(Entry, Cause)>,
}

impl<'a> Departed<'a> {
    #[inline]
    pub(super) fn push(&mut self, core: &'a Core, entry: Entry, cause: Cause) {
        match &mut self.0 {
            Some(batch) => batch.rest.push((entry, cause)),
            none => *none = Some(Box::new(Batch { core, first: (entry, cause), rest: Vec::new() })),
        }
    }

    pub(super) fn append(&mut self, mut other: Self) {
        if let Some(batch) = other.0.take() {
            let core = batch.core;
            batch.entries().for_each(|(entry, cause)| self.push(core, entry, cause));
        }
    }
}

impl Batch<'_> {
    fn entries(self) -> impl Iterator<Item = (Entry, Cause)> {
        std::iter::once(self.first).chain(self.rest)
    }

    #[inline(never)]
    #[expect(clippy::boxed_local, reason = "unboxing it would be inlined into every unlock")]
    fn see_off(mut self: Box<Self>) {
        let (key, value) = &mut self.first.0;
        let rest = self.rest.iter_mut().map(|((key, value), cause)| ((key, value), *cause));
        see_off(self.core, std::iter::once(((key, value), self.first.1)).chain(rest));
    }
}

/// Tells `on_evict` of each entry, and drops it in place. No lock may be held.
#[inline(always)]
pub(super) fn see_off<'a>(core: &Core, entries: impl IntoIterator<Item = (Incoming<'a>, Cause)>) {
    /// Drops its part even if the other's drop panics, or `on_evict`.
    struct Part<'a>(&'a mut Owned);

    impl Drop for Part<'_> {
        #[inline(always)]
        fn drop(&mut self) {
            self.0.clear();
        }
    }

    unwind::for_each(entries, |((key, value), cause)| {
        let (key, value) = (Part(key), Part(value));
        if let Some(on_evict) = &core.hooks.on_evict {
            on_evict(key.0.as_ref(), value.0.as_ref(), cause);
        }
    });
}

impl Drop for Departed<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(batch) = self.0.take() {
            batch.see_off();
        }
    }
}
