//! What a call that has missed tells the [`Tracker`](super::tracker::Tracker).
//!
//! A call that hits at once needs nothing from here. It adds its edge and has its value in one step.

use std::num::NonZeroU64;
use std::sync::Arc;

use super::across::lock_to_end;
use super::cache_in_graph::CacheInGraph;
use super::partitions::Partition;
use crate::wait::{RunId, tracked_run};

/// The tracked run inside which a call began.
///
/// From the beginning of the call, that run's result cannot be stored. Only [`Self::tie`] lifts that
/// ban. So it stays if the call fails, is cancelled, or is still in flight when the run ends.
#[derive(Clone, Copy)]
pub(crate) struct Dependant(NonZeroU64);

impl Dependant {
    /// Begins a call, if this thread is directly inside a tracked run. Inlined, this would make
    /// every hit save a register for the thread-local's address.
    #[inline(never)]
    pub(crate) fn begin_call() -> Option<Self> {
        tracked_run().and_then(Self::begin_call_in)
    }

    #[cold]
    fn begin_call_in(run: RunId) -> Option<Self> {
        Partition::of_run(run).lock().begin_call(run);
        NonZeroU64::new(run).map(Self)
    }

    #[inline]
    pub(crate) fn run(self) -> RunId {
        self.0.get()
    }

    /// Ends a call that has got the value of the entry which its claim made an input of the run. That
    /// entry's node then decides whether the run's result is stored, and for how long.
    #[cold]
    pub(crate) fn tie(self) {
        Partition::of_run(self.run()).lock().tie_call(self.run());
    }

    /// Ends a call that has got a stale value. The call stays untied. The run's result also counts as
    /// stale, so it does not take the place of a stale entry.
    #[cold]
    pub(crate) fn use_stale_value(self) {
        Partition::of_run(self.run()).lock().use_stale_value(self.run());
    }
}

/// The statements that a tracked function runs before it returns a future.
///
/// They run at the call, but the key is claimed only when the future is first polled. So their calls
/// are recorded under a run id of their own, which the claimed run then takes over, as the runs of a
/// batch take over the id of the first. If no run does, the prelude ends when this is dropped.
pub(crate) struct Prelude(RunId);

impl Prelude {
    /// Begins a prelude of a function that has `cache`, in a call that `dependant` has made.
    pub(crate) fn begin(cache: &Arc<CacheInGraph>, dependant: Option<Dependant>) -> Self {
        let dependant = dependant.map(Dependant::run);
        let partition = Partition::for_new_run(dependant);
        Self(partition.lock().begin_prelude(cache, partition.number(), dependant))
    }

    pub(crate) fn run(&self) -> RunId {
        self.0
    }
}

impl Drop for Prelude {
    fn drop(&mut self) {
        lock_to_end(self.0, |tracker| tracker.end_prelude(self.0));
    }
}
