//! Keeps the record of an async run's executor up to date when the run's task moves.
//!
//! A sync caller must not block the thread that has to poll the run for which it waits. The claim
//! records the executor on which the run begins, but a work-stealing runtime may poll the task on
//! another thread later. So every future that waits while it holds a ticket watches for such a move.

use super::ticket::Ticket;
use crate::cache::core::AnyCore;
use crate::cache::shard::Shard;
use crate::wait::Executor;

/// Remembers which executor polled a task last.
pub(crate) struct MoveDetector(Executor);

impl MoveDetector {
    /// Starts at the current executor, which must be the one on record for the task's runs.
    pub(crate) fn new() -> Self {
        Self(Executor::current())
    }

    /// Returns true if the executor has changed, and the caller must then [`record_move`] for each of
    /// its tickets. Call this at the start of every poll.
    pub(crate) fn has_moved(&mut self) -> bool {
        let previous = std::mem::replace(&mut self.0, Executor::current());
        previous != self.0
    }
}

/// Records that the current executor polls the run of `ticket`. Does nothing if that run has ended.
pub(crate) fn record_move(core: &dyn AnyCore, ticket: &Ticket) {
    let executor = Executor::current();
    let mut guard = core.table().lock(ticket.shard());
    let shard = Shard::edit(core.shared(), &mut guard, ticket.shard());
    let flight = shard.writer.in_flight.move_task(ticket.id, ticket.run, executor);
    drop(guard);
    if let Some(flight) = flight {
        flight.run.move_task(executor);
    }
}

/// Awaits `future`, and records each move of the task for all the `tickets`.
#[cfg(feature = "store")]
pub(crate) async fn follow_moves<F: Future + Unpin>(
    core: &impl AnyCore,
    tickets: &[Ticket],
    mut future: F,
) -> F::Output {
    let mut moves = MoveDetector::new();
    std::future::poll_fn(|context| {
        if moves.has_moved() {
            for ticket in tickets {
                record_move(core, ticket);
            }
        }
        std::pin::Pin::new(&mut future).poll(context)
    })
    .await
}
