//! What a shard knows about its runs in flight, beyond their pending entries.
//!
//! The usual run is a blocking one that nobody waits for. It needs no record here, so a miss
//! allocates nothing for it. A run gets a record if it is async, is part of a batch, is deferred to
//! a background job, has a waiter, or overlaps another run of its key.
//!
//! In an outage, thousands of callers may give up waiting and run the body for one key at once. If
//! all of those runs were in the index, every search would have to step over them. So only a key's
//! newest run is in the index. The older ones are *hidden*, in a doubly linked list that starts there.

use std::sync::Arc;

use hashbrown::HashTable;

use crate::cache::hashing::widen;
use crate::clock::Clock;
use crate::wait::{Executor, Flight, RunId, WaitTarget};

/// A table with room for more records than this is freed whenever it becomes empty.
const KEPT_CAPACITY: usize = 64;

pub(in crate::cache) struct RunRecord {
    /// The id of the run's pending entry.
    id: u32,
    pub(in crate::cache) target: WaitTarget,
    /// The first waiter makes this.
    pub(in crate::cache) flight: Option<Arc<Flight>>,
    /// Set if the flight's result is a store's stale value, which may be served until this time.
    pub(in crate::cache) stale_until: Option<u64>,
    neighbours: Neighbours,
}

/// The pending entries of the runs of the same key that began just before and just after a run.
#[derive(Clone, Copy, Default)]
pub(super) struct Neighbours {
    pub(super) older: Option<u32>,
    /// If this is set, the run is hidden.
    pub(super) newer: Option<u32>,
}

#[derive(Default)]
pub(in crate::cache) struct RunsInFlight(HashTable<RunRecord>);

fn hash(id: u32) -> u64 {
    widen(id.wrapping_mul(0x9E37_79B1))
}

impl RunsInFlight {
    /// The record of `run`, whose pending entry is `id`. It is made if there is none.
    pub(in crate::cache) fn record(&mut self, id: u32, run: RunId) -> &mut RunRecord {
        let entry = self.0.entry(hash(id), |record| record.id == id, |record| hash(record.id));
        let new = || RunRecord {
            id,
            target: WaitTarget::blocking(run),
            flight: None,
            stale_until: None,
            neighbours: Neighbours::default(),
        };
        entry.or_insert_with(new).into_mut()
    }

    /// The flight on which callers wait for `run`. It is made if there is none.
    pub(in crate::cache) fn flight(&mut self, id: u32, run: RunId, shard: usize) -> &Arc<Flight> {
        let RunRecord { target, flight, .. } = self.record(id, run);
        flight.get_or_insert_with(|| Flight::new(*target, shard))
    }

    /// Records that `executor` polls `run`, unless that has ended. Returns the run's flight, if it has
    /// one, and the caller must tell that too.
    pub(in crate::cache) fn move_task(
        &mut self,
        id: u32,
        run: RunId,
        executor: Executor,
    ) -> Option<Arc<Flight>> {
        let record = self.0.find_mut(hash(id), |record| record.id == id)?;
        if record.target.move_task(run, executor) { record.flight.clone() } else { None }
    }

    /// Whether the run belongs to a background job that has not started.
    pub(in crate::cache) fn is_deferred(&self, id: u32) -> bool {
        self.get(id).is_some_and(|record| record.target == WaitTarget::DEFERRED)
    }

    pub(in crate::cache) fn is_hidden(&self, id: u32) -> bool {
        self.get(id).is_some_and(|record| record.neighbours.newer.is_some())
    }

    /// The runs of the same key that began before the run of entry `id`, the latest first.
    pub(in crate::cache) fn older_runs(&self, id: u32) -> impl Iterator<Item = u32> {
        let older = |id: &u32| self.get(*id)?.neighbours.older;
        std::iter::successors(older(&id), older)
    }

    /// Puts the run of entry `newer` at the start of a key's list, where that of `older` was. Both
    /// must have a record.
    pub(super) fn link(&mut self, older: u32, newer: u32) {
        self.get_mut(older).expect("the run has a record").neighbours.newer = Some(newer);
        self.get_mut(newer).expect("the run has a record").neighbours.older = Some(older);
    }

    /// Clears a run's links, and returns the neighbours that it had. The caller must [`Self::link_neighbours`]
    /// those.
    pub(super) fn take_neighbours(&mut self, id: u32) -> Neighbours {
        match self.get_mut(id) {
            Some(record) => std::mem::take(&mut record.neighbours),
            None => Neighbours::default(),
        }
    }

    /// Links the former neighbours of a run to each other.
    pub(super) fn link_neighbours(&mut self, neighbours: Neighbours) {
        if let Some(older) = neighbours.older.and_then(|id| self.get_mut(id)) {
            older.neighbours.newer = neighbours.newer;
        }
        if let Some(newer) = neighbours.newer.and_then(|id| self.get_mut(id)) {
            newer.neighbours.older = neighbours.older;
        }
    }

    fn get(&self, id: u32) -> Option<&RunRecord> {
        self.0.find(hash(id), |record| record.id == id)
    }

    fn get_mut(&mut self, id: u32) -> Option<&mut RunRecord> {
        self.0.find_mut(hash(id), |record| record.id == id)
    }

    /// Whether a caller that joins the run gets a stale value at once.
    pub(in crate::cache) fn serves_stale(&self, id: u32, clock: Clock) -> bool {
        let record = self.get(id);
        record.and_then(|record| record.stale_until).is_some_and(|until| clock.now() < until)
    }

    /// Takes the run's flight if that has a stale value. The caller must release the runner's
    /// reference to it.
    pub(in crate::cache) fn take_stale_flight(&mut self, id: u32) -> Option<Arc<Flight>> {
        let record = self.get_mut(id)?;
        record.stale_until.take()?;
        record.flight.take()
    }

    /// Removes the run's record, if it has one, and returns true. Returns false, and changes nothing, if
    /// the run has a flight or a newer run of its key. It must have begun when its key had no other run.
    #[inline]
    pub(in crate::cache) fn try_end_lone_run(&mut self, id: u32) -> bool {
        self.is_empty() || self.try_remove_lone_record(id)
    }

    fn try_remove_lone_record(&mut self, id: u32) -> bool {
        let Some(RunRecord { flight, neighbours, .. }) = self.get(id) else { return true };
        if flight.is_some() || neighbours.newer.is_some() {
            return false;
        }
        self.remove(id);
        true
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Removes a run's record, and returns its flight and its neighbours. The caller must
    /// [`Self::link_neighbours`] those.
    #[inline]
    pub(super) fn remove(&mut self, id: u32) -> Option<(Option<Arc<Flight>>, Neighbours)> {
        let mut entry = self.0.find_entry(hash(id), |record| record.id == id).ok()?;
        let parts = (entry.get_mut().flight.take(), entry.get().neighbours);
        entry.remove();
        if self.0.is_empty() && self.0.capacity() > KEPT_CAPACITY {
            self.0 = HashTable::new();
        }
        Some(parts)
    }
}
