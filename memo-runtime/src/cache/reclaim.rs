//! Drops the entries that have been removed from a shard.
//!
//! Dropping a key or a value runs the user's code, and so does `on_evict`. That code may call the
//! cache, so it must run with no lock held. A reader may also still be cloning the value. So an
//! entry leaves in three steps:
//!
//! 1. Under the lock it is *retired*. Nobody can find it any more, but it stays in its slot.
//! 2. Once no reader protects it, it is *reclaimable*. The writer checks this before it unlocks. If a
//!    reader still protects the entry, that reader does the check when it has finished.
//! 3. When all other work is done, [`AnyCore::drop_entry`] takes it out of its slot and drops it.
//!
//! [`unlock_and_drop`] has a shorter way for a single entry, which is what a miss usually evicts. That
//! makes a skewed load of text 16% faster.

use super::core::AnyCore;
use super::shard::state::ShardGuard;
use super::shard::{Reclaimed, Shard};
use crate::raw::{self, Reclaim};
use crate::track::RemovedDependants;
use crate::unwind;

/// Reclaimed entries, which are dropped when this is dropped. Their shard must be unlocked by then.
pub(super) struct RemovedEntries<'a> {
    core: &'a dyn AnyCore,
    reclaimed: Reclaimed,
}

impl<'a> RemovedEntries<'a> {
    pub(super) fn new(core: &'a dyn AnyCore, reclaimed: Reclaimed) -> Self {
        Self { core, reclaimed }
    }
}

impl Drop for RemovedEntries<'_> {
    fn drop(&mut self) {
        drop_entries(self.core, &mut self.reclaimed);
    }
}

/// Calls `on_evict` for each entry and drops it. A panic for one entry does not stop the others.
pub(super) fn drop_entries(core: &dyn AnyCore, reclaimed: &mut Reclaimed) {
    let shard = reclaimed.shard;
    unwind::for_each(reclaimed.entries.drain(..), |(id, cause)| {
        core.drop_entry(core.table().lock(shard), shard, id, cause);
    });
}

/// What an operation on many shards has removed. The caller drops it only when the operation is
/// complete, so that a panic in the user's code cannot leave some shards unvisited.
pub(crate) type Garbage<'a> = Vec<Box<dyn DeferredDrop + 'a>>;

/// Something that does its work when it is dropped, as part of [`Garbage`].
pub(crate) trait DeferredDrop {}

impl DeferredDrop for RemovedDependants {}

impl DeferredDrop for RemovedEntries<'_> {}

/// Lets `action` edit a locked shard, unlocks it, and returns the entries that `action` removed.
pub(super) fn edit_and_unlock<'a>(
    core: &'a dyn AnyCore,
    mut guard: ShardGuard<'_>,
    number: usize,
    action: &mut dyn FnMut(&mut Shard<'_>),
) -> Option<RemovedEntries<'a>> {
    let mut shard = Shard::edit(core.shared(), &mut guard, number);
    action(&mut shard);
    let reclaimed = shard.reclaim()?;
    Some(RemovedEntries::new(core, reclaimed))
}

/// Lets `action` edit one shard, and adds what it removes to `garbage`. A shard that has never been
/// used is skipped.
pub(super) fn visit_shard<'a>(
    core: &'a dyn AnyCore,
    number: usize,
    garbage: &mut Garbage<'a>,
    action: &mut dyn FnMut(&mut Shard<'_>),
) {
    let Some(guard) = core.table().lock_if_used(number) else { return };
    if let Some(removed) = edit_and_unlock(core, guard, number, action) {
        garbage.push(Box::new(removed));
    }
}

/// Lets `action` edit each shard in turn, and returns what it has removed.
pub(super) fn visit_all_shards<'a>(
    core: &'a dyn AnyCore,
    action: &mut dyn FnMut(&mut Shard<'_>),
) -> Garbage<'a> {
    let mut garbage = Garbage::new();
    for number in 0..core.shared().shard_count {
        visit_shard(core, number, &mut garbage, action);
    }
    garbage
}

/// Unlocks a shard, and drops the entries that have been removed from it.
pub(super) fn unlock_and_drop<'a>(core: &'a dyn AnyCore, mut guard: ShardGuard<'a>, number: usize) {
    // A single entry needs neither a list nor a second turn at the lock.
    // During a panic only the general way is safe, as it keeps a second panic from aborting.
    let mut shard = Shard::edit(core.shared(), &mut guard, number);
    let is_single = shard.entries.retired_count() == 1 && shard.writer.failures.is_none();
    let mut single = None;
    if is_single && !std::thread::panicking() {
        shard.entries.reclaim(|id, cause| single = Some((id, cause)));
    }
    match single {
        Some((id, cause)) => core.drop_entry(guard, number, id, cause),
        None => drop(edit_and_unlock(core, guard, number, &mut |_| {})),
    }
}

/// An entry that stays in place after its shard is unlocked, so that its value can be cloned.
///
/// If the entry is removed meanwhile, dropping this locks the shard to reclaim it. So this must be
/// dropped after the shard's guard.
pub(super) type ProtectedEntry<'a> = raw::Protected<'a, ShardReclaimer<'a>>;

/// Protects entry `id` of a locked shard.
pub(super) fn protect<'a>(
    core: &'a dyn AnyCore,
    guard: &mut ShardGuard<'a>,
    shard: usize,
    id: u32,
) -> ProtectedEntry<'a> {
    guard.protect(id, ShardReclaimer { core, shard })
}

/// Reclaims a shard's entries for a reader that finds that the entry it protected has been removed.
#[derive(Clone, Copy)]
pub(super) struct ShardReclaimer<'a> {
    pub(super) core: &'a dyn AnyCore,
    pub(super) shard: usize,
}

impl Reclaim for ShardReclaimer<'_> {
    #[inline]
    fn reclaim(&self) {
        reclaim_shard(self.core, self.shard);
    }
}

fn reclaim_shard(core: &dyn AnyCore, number: usize) {
    drop(edit_and_unlock(core, core.table().lock(number), number, &mut |_| {}));
}
