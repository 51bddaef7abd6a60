//! The `track` option, as far as it concerns a shard. [`track`](crate::track) has the graph.
//!
//! A claim records here which tracked run depends on an entry, and a completion learns here what the
//! run's inputs allow. In the other direction, the graph calls [`UpdateEntries`] to remove or expire
//! this cache's entries when one of their inputs changes.

use std::any::Any;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use crate::cache::after_fork::{self, WatchedCache};
use crate::cache::core::{AnyCore, Core};
use crate::cache::miss::ticket::Ticket;
use crate::cache::reclaim::drop_entries;
use crate::cache::shard::expiry::Timestamps;
use crate::cache::shard::nodes::EntryAddress;
use crate::cache::shard::state::ShardGuard;
use crate::cache::shard::{Reclaimed, Shard};
use crate::raw::SlotState;
use crate::track::{Change, Dependant, InputSummary, Partition, UpdateEntries};
use crate::wait::{RunId, is_tracked};

fn address<'a>(shard: &Shard<'a>, id: u32) -> EntryAddress<'a> {
    let hash = shard.entries.header(id).hash();
    EntryAddress { shared: shard.shared, shard: shard.number, hash, id }
}

/// Records that the tracked run `dependant`, if there is one, uses a ready or pending entry.
///
/// If a change to an input has reached the entry's node, this applies the change to the entry
/// instead, and returns false.
pub(in crate::cache) fn add_dependant(
    shard: &mut Shard<'_>,
    id: u32,
    dependant: Option<Dependant>,
) -> bool {
    dependant.is_none_or(|dependant| add_input(shard, id, dependant.run()))
}

/// [`add_dependant`], for any tracked `run`.
fn add_input(shard: &mut Shard<'_>, id: u32, run: RunId) -> bool {
    let is_ready = shard.state(id) == SlotState::Ready;
    let times = if is_ready { Some(shard.timestamps(id)) } else { None };
    let entry = address(shard, id);
    let nodes = shard.reader.nodes.get_or_insert_default();
    if !nodes.contains(id) {
        nodes.add(entry, Partition::of_run(run), None);
    }
    let is_added = nodes.add_dependant(entry, &shard.writer.tags, times, run);
    if !is_added {
        apply_change(shard, id);
    }
    is_added
}

/// [`add_dependant`] for a hit on a ready entry that has `times`. It leaves an outdated entry for the claim
/// that follows, and disturbs the shard's readers only if the entry has no node yet.
pub(in crate::cache) fn add_dependant_of_hit(
    guard: &mut ShardGuard<'_>,
    entry: EntryAddress<'_>,
    times: Timestamps,
    dependant: RunId,
) -> bool {
    let (_, reader, _) = guard.view();
    if !reader.nodes.as_ref().is_some_and(|nodes| nodes.contains(entry.id)) {
        let (_, reader, _) = guard.exclude_readers();
        reader.nodes.get_or_insert_default().add(entry, Partition::of_run(dependant), None);
    }
    let (_, reader, writer) = guard.view();
    let nodes = reader.nodes.as_ref().expect("the entry has a node");
    nodes.add_dependant(entry, &writer.tags, Some(times), dependant)
}

/// The partition for a tracked run that is about to begin. It must be that of its `leader`, with which it
/// shares a node. It should be that of its `dependant`, which then needs no proxy.
pub(in crate::cache) fn partition_for(
    dependant: Option<Dependant>,
    leader: Option<RunId>,
) -> Partition {
    Partition::for_new_run(leader.or(dependant.map(Dependant::run)))
}

/// Adds pending entry `id` to the graph, because its run is tracked or has a `dependant`.
///
/// A run with a `leader` shares that run's inputs. Returns false if one of those has already changed,
/// and the caller must then detach the entry.
pub(in crate::cache) fn begin_run(
    shard: &mut Shard<'_>,
    id: u32,
    dependant: Option<Dependant>,
    leader: Option<RunId>,
) -> bool {
    let run = shard.run_id(id);
    let entry = address(shard, id);
    let nodes = shard.reader.nodes.get_or_insert_default();
    let tracked_run = if is_tracked(run) { Some(run) } else { None };
    let dependant = dependant.map(Dependant::run);
    let partition = Partition::for_new_run(tracked_run.or(dependant));
    nodes.add(entry, partition, tracked_run);
    // The node has no inputs yet, so no change can have reached it, and it takes the dependant.
    if let Some(dependant) = dependant {
        nodes.add_dependant(entry, &shard.writer.tags, None, dependant);
    }
    match (tracked_run, leader) {
        (Some(run), Some(leader)) => partition.lock().share_inputs(run, leader),
        _ => true,
    }
}

/// Ends the run of entry `id` in the graph, with a value that has `times` if the cache's options let
/// it be kept. Shortens those times to what the run's inputs allow, and sums the inputs up.
#[inline]
pub(in crate::cache) fn end_run_with_value(
    shard: &Shard<'_>,
    id: u32,
    times: Option<&mut Timestamps>,
) -> InputSummary {
    let Some(nodes) = &shard.reader.nodes else { return InputSummary::NO_INPUTS };
    // The value of a detached run is never stored.
    let times = if shard.state(id) == SlotState::Pending { times } else { None };
    let inputs = nodes.end_run(shard.run_id(id), id, times.as_deref().copied(), shard.shared);
    if let Some(times) = times {
        times.limit = if inputs.is_cacheable { times.limit.min(inputs.deadline) } else { 0 };
    }
    inputs
}

/// Ends the run of entry `id` in the graph, without a value.
///
/// `older` lists the key's other entries. The caller may get a stale value from among them, so the
/// run then depends on that value.
pub(in crate::cache) fn end_run_without_value(shard: &mut Shard<'_>, id: u32, older: &[u32]) {
    let run = shard.run_id(id);
    if let (Some(old), true) = (shard.find_servable(older), is_tracked(run)) {
        add_input(shard, old, run);
    }
    if let Some(nodes) = &shard.reader.nodes {
        nodes.end_run(run, id, None, shard.shared);
    }
}

/// Whether a run with these `inputs` must leave a stale value among its key's `older` entries in place.
///
/// A result that was made from a stale value is never stored. If it removed the stale entry too, the
/// next caller would have to wait for a run.
pub(in crate::cache) fn keeps_stale_entry(
    shard: &Shard<'_>,
    inputs: InputSummary,
    older: &[u32],
) -> bool {
    older.iter().any(|&old| shard.is_stale(old))
        && shard.shared.clock.before(inputs.deadline).is_none()
}

/// Links the provisional value in slot `id` to the node of the run of `ticket`, which has returned it.
/// So a change to that run's inputs reaches each tracked run that uses the value.
pub(in crate::cache) fn link_provisional(core: &dyn AnyCore, ticket: &Ticket, id: u32) {
    let mut guard = core.table().lock(ticket.shard());
    let (_, reader, _) = guard.view();
    if reader.nodes.is_none() {
        return;
    }
    let (slab, reader, _) = guard.exclude_readers();
    if let Some(nodes) = &mut reader.nodes {
        nodes.link_provisional(id, slab.header(ticket.id).time());
    }
}

/// Undoes [`link_provisional`], if it was called for slot `id`.
pub(in crate::cache) fn unlink_provisional(shard: &mut Shard<'_>, id: u32) {
    if let Some(nodes) = &mut shard.reader.nodes {
        nodes.release(id, &shard.writer.tags);
    }
}

/// Records that `dependant`, if there is one, uses the provisional value in slot `id` of `shard`.
/// Returns false if it must not, because an input of that value has changed.
pub(crate) fn use_provisional(
    core: &dyn AnyCore,
    shard: usize,
    id: u32,
    dependant: Option<Dependant>,
) -> bool {
    let Some(dependant) = dependant else { return true };
    let mut guard = core.table().lock(shard);
    let (_, reader, _) = guard.view();
    reader.nodes.as_ref().is_none_or(|nodes| nodes.use_provisional(id, dependant.run()))
}

/// Removes or expires entry `id`, if a change to an input has reached its node.
fn apply_change(shard: &mut Shard<'_>, id: u32) {
    let Some(nodes) = &shard.reader.nodes else { return };
    match nodes.take_change(id) {
        Some(Change::Invalidated) => _ = shard.invalidate(id),
        Some(Change::Expired) => _ = shard.expire(id),
        None => {}
    }
}

/// See [`UpdateEntries::update_entries`].
fn update_entries(
    core: impl Deref<Target: AnyCore + Sized> + 'static,
    number: u8,
    hash: u32,
) -> Box<dyn Any> {
    let mut guard = core.table().lock(number.into());
    let mut shard = Shard::edit(core.shared(), &mut guard, number.into());
    for id in shard.all_matches(hash, |_| true) {
        apply_change(&mut shard, id);
    }
    let reclaimed = shard.reclaim();
    drop(guard);
    // Even if nothing was removed, `core` may be the last reference, whose drop runs the user's code.
    Box::new(OwnedRemovedEntries { reclaimed, core })
}

/// Like [`RemovedEntries`](crate::cache::reclaim::RemovedEntries), but it keeps its cache alive.
struct OwnedRemovedEntries<C: Deref<Target: AnyCore + Sized>> {
    core: C,
    reclaimed: Option<Reclaimed>,
}

impl<C: Deref<Target: AnyCore + Sized>> Drop for OwnedRemovedEntries<C> {
    fn drop(&mut self) {
        if let Some(reclaimed) = &mut self.reclaimed {
            drop_entries(&*self.core, reclaimed);
        }
    }
}

impl<K: Send + Sync, V: Send + Sync> UpdateEntries for &'static Core<K, V> {
    fn update_entries(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>> {
        Some(update_entries(*self, shard, hash))
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> UpdateEntries for Weak<Core<K, V>> {
    fn update_entries(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>> {
        Some(update_entries(self.upgrade()?, shard, hash))
    }
}

/// A handle to a cache that `track` can use, because the graph can reach it from any thread.
#[diagnostic::on_unimplemented(
    message = "`track` needs a `Cache` whose keys and values are `Send + Sync`; use one in place of `Last`, `Slot` or `StoredCache`, or drop `track`",
    label = "this cache cannot follow its inputs"
)]
pub trait Trackable {
    /// A handle for the graph to keep. It does not keep the cache alive.
    fn handle_for_graph(&self) -> Box<dyn UpdateEntries>;
}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync, V: Send + Sync> Trackable for &'static Core<K, V> {
    fn handle_for_graph(&self) -> Box<dyn UpdateEntries> {
        after_fork::watch(WatchedCache::Static(*self));
        Box::new(*self)
    }
}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Trackable for Arc<Core<K, V>> {
    fn handle_for_graph(&self) -> Box<dyn UpdateEntries> {
        after_fork::watch(WatchedCache::Owned(Arc::<Core<K, V>>::downgrade(self)));
        Box::new(Arc::downgrade(self))
    }
}
