//! Changing a shard, and seeing off the entries that leave it.
//!
//! Dropping an entry runs the user's code. So whoever removes one leaves it in its slot, *loose*,
//! until all else is done, and then takes it out and drops it with the shard unlocked.

use super::compact::is_worth_compacting;
use super::core::AnyCore;
use super::shard::Shard;
use super::table::Guard;
use crate::raw;
use crate::stats::Cause;
use crate::unwind;
use crate::wait::SharedError;

/// What has left one shard, and is still to be dropped.
pub(super) struct Departures {
    shard: usize,
    /// Each loose entry, and why it left if it had ever been in the cache.
    entries: Vec<(u32, Option<Cause>)>,
    _errors: Vec<SharedError>,
}

impl Departures {
    /// Tells `on_evict` of the entries, and drops them.
    pub(super) fn dispose(&mut self, core: &dyn AnyCore) {
        unwind::for_each(self.entries.drain(..), |(id, cause)| {
            core.dispose(core.table().lock(self.shard), self.shard, id, cause);
        });
    }
}

/// Disposes of its entries when it is dropped, which must be with their shard unlocked.
pub(super) struct Removed<'a>(pub(super) &'a dyn AnyCore, pub(super) Departures);

impl Drop for Removed<'_> {
    fn drop(&mut self) {
        self.1.dispose(self.0);
    }
}

impl Shard<'_> {
    /// Whether there is anything for [`Self::reclaim`] to do.
    #[inline]
    pub(super) fn has_arrears(&self) -> bool {
        self.entries.retired() != 0
            || self.records.failures.is_some()
            || is_worth_compacting(&self.entries)
    }

    /// Ends a change. Returns what has left, if any of it needs dropping.
    pub(super) fn reclaim(&mut self) -> Option<Departures> {
        if !self.has_arrears() {
            return None;
        }
        let mut entries = Vec::new();
        self.entries.reclaim(|id, cause| entries.push((id, cause)));
        if is_worth_compacting(&self.entries) {
            self.compact();
        }
        let errors = self.records.failures.as_mut().map(|it| std::mem::take(&mut it.forgotten));
        let errors = errors.unwrap_or_default();
        let any = !entries.is_empty() || !errors.is_empty();
        any.then_some(Departures { shard: self.number, entries, _errors: errors })
    }
}

impl dyn AnyCore + '_ {
    /// Lets `action` change a locked shard, unlocks it, and returns what has left.
    pub(super) fn change(
        &self,
        mut guard: Guard<'_>,
        number: usize,
        action: &mut dyn FnMut(&mut Shard<'_>),
    ) -> Option<Removed<'_>> {
        let mut shard = self.common().edit(&mut guard, number);
        action(&mut shard);
        shard.reclaim().map(|departures| Removed(self, departures))
    }

    /// Unlocks a shard, and drops what has left it.
    #[inline(never)]
    pub(super) fn see_off<'a>(&'a self, mut guard: Guard<'a>, number: usize) {
        // The usual single eviction needs neither a list nor another turn at the lock. In a panic
        // it takes the long way, which keeps a second one from aborting the process.
        let (mut shard, mut only) = (self.common().edit(&mut guard, number), None);
        let alone = shard.entries.retired() == 1 && shard.records.failures.is_none();
        if alone && !std::thread::panicking() {
            shard.entries.reclaim(|id, cause| only = Some((id, cause)));
        }
        match only {
            Some((id, cause)) => self.dispose(guard, number, id, cause),
            None => drop(self.change(guard, number, &mut |_| {})),
        }
    }

    /// Drops the entries that were removed while a reader held them.
    #[cold]
    fn collect(&self, number: usize) {
        self.see_off(self.table().lock(number), number);
    }

    /// What a reader does when it finds that the entry it held has been removed.
    #[inline]
    pub(super) fn collector(&self, number: usize) -> Collector<'_> {
        Collector(self, number)
    }

    /// Keeps an entry or a reply in place, for use once the guard is gone.
    pub(super) fn hold<'a>(&'a self, guard: &mut Guard<'a>, number: usize, id: u32) -> Held<'a> {
        guard.hold(id, self.collector(number))
    }
}

pub(super) struct Collector<'a>(&'a dyn AnyCore, usize);

impl raw::Collect for Collector<'_> {
    #[inline]
    fn collect(&self) {
        self.0.collect(self.1);
    }
}

pub(super) type Held<'a> = raw::Held<'a, Collector<'a>>;
