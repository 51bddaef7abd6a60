//! Sends operations to one store through work queues, and decides when the store should be skipped.

use std::sync::Arc;
use std::time::Duration;

use super::lease_table::{DEFAULT_LEASE_PERIOD, LeaseTable};
use super::log_reader::LogReader;
use crate::clock::{Clock, nanos};
use crate::store::backend;
use crate::store::backend::interface::Store;
use crate::store::backend::op::{Key, Op, OpOutput};
use crate::store::backend::shared::SharedStore;
use crate::store::error::{Result, StoreError, catch_panic};
use crate::store::workers::{PendingReply, Priority, QueueLimits, WorkQueue};
use crate::wait::WaitMode;

pub(super) struct StoreClient {
    pub store: SharedStore,
    pub timeout: Duration,
    /// How long a lease lasts unless it is renewed. A dead process holds others up for this long.
    pub lease_period: Duration,
    /// Reads have their own queue and circuit breaker, so a full or locked store is still read.
    reads: WorkQueue,
    writes: WorkQueue,
    pub log_reader: Arc<LogReader>,
}

/// The kind of a request, which selects its queue and its priority.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Lane {
    Read,
    Write,
    /// A write that waits behind all others, so that in a burst old leases end before new ones begin.
    Lease,
}

impl StoreClient {
    pub fn new(store: SharedStore, timeout: Duration, grace: Duration) -> Self {
        let log_reader = Arc::new(LogReader::new(store.clone(), timeout, grace));
        // A store with a pipeline is fastest with a few large batches. Any other store performs one
        // operation at a time, so it needs many workers instead.
        let (read_workers, write_workers, jobs) = match backend::pipeline(&*store) {
            Some(pipeline) => (2, pipeline.writers(), 1024),
            None => (16, 16, 1),
        };
        let lease_period = backend::pipeline(&*store).and_then(|pipeline| pipeline.lease_period());
        let new_queue = |workers| {
            let store = store.clone();
            let log_reader = Arc::clone(&log_reader);
            WorkQueue::new(QueueLimits { timeout, workers, jobs }, move |ops, progress| {
                log_reader.ensure_started(&*store, progress)?;
                backend::run(&*store, ops, progress)
            })
        };
        Self {
            timeout,
            lease_period: lease_period.unwrap_or(DEFAULT_LEASE_PERIOD),
            reads: new_queue(read_workers),
            writes: new_queue(write_workers),
            log_reader,
            store,
        }
    }

    /// Fails if requests in `lane` should skip the store, because a circuit breaker is open or the
    /// log cannot be read.
    pub fn check_available(&self, lane: Lane) -> Result<()> {
        if self.reads.breaker().is_open()
            || (lane == Lane::Lease && self.writes.breaker().is_open())
            || self.log_reader.is_unreachable()
        {
            return Err(StoreError::skipped());
        }
        Ok(())
    }

    /// Fails if the store has let a request time out and has not answered since. A change would then
    /// only wait for a time-out of its own. A store that refuses promptly is worth asking again.
    pub fn check_responding(&self) -> Result<()> {
        if self.writes.is_silent() || self.log_reader.is_silent() {
            return Err(StoreError::skipped());
        }
        Ok(())
    }

    /// Queues `ops` as one job, even if the store is not available. See [`WorkQueue::submit`].
    pub fn submit(&self, lane: Lane, ops: Vec<Op>) -> PendingReply {
        match lane {
            Lane::Read => self.reads.submit(Priority::High, ops),
            Lane::Write => self.writes.submit(Priority::High, ops),
            Lane::Lease => self.writes.submit(Priority::Low, ops),
        }
    }

    /// Waits for the reply to a job that was submitted in `lane`, and takes note if it has failed.
    ///
    /// A future that has other work to do first should keep the small [`PendingReply`], and call this
    /// method later. Keeping the future of [`Self::request`] would reserve room for that future twice.
    pub async fn receive(
        &self,
        wait_mode: WaitMode,
        lane: Lane,
        reply: PendingReply,
    ) -> Result<Vec<OpOutput>> {
        let result = reply.wait(wait_mode).await;
        if result.is_err() {
            self.log_reader.note_store_failure();
            if lane == Lane::Read {
                self.reads.breaker().trip();
            }
        }
        result
    }

    /// Queues `ops` at once, and returns a future of their outputs. The operations are performed
    /// even if the future is dropped.
    pub fn request(
        &self,
        wait_mode: WaitMode,
        lane: Lane,
        ops: Vec<Op>,
    ) -> impl Future<Output = Result<Vec<OpOutput>>> {
        self.receive(wait_mode, lane, self.submit(lane, ops))
    }

    /// As [`Self::request`], for one operation.
    pub fn request_one(
        &self,
        wait_mode: WaitMode,
        lane: Lane,
        op: Op,
    ) -> impl Future<Output = Result<OpOutput>> {
        let reply = self.submit(lane, vec![op]);
        async move { Ok(self.receive(wait_mode, lane, reply).await?.remove(0)) }
    }

    /// Reads a record on this thread, without a worker. Returns `None` if that is not possible.
    pub fn try_get(&self, key: &Key) -> Option<Result<Option<Vec<u8>>>> {
        self.try_read(|store| store.try_get(key))
    }

    /// As [`Self::try_get`], for several keys in one round trip.
    pub fn try_get_all(&self, keys: &[&[u8]]) -> Option<Result<Vec<Option<Vec<u8>>>>> {
        self.try_read(|store| backend::try_get_all(store, keys))
    }

    fn try_read<T>(&self, read: impl FnOnce(&dyn Store) -> Option<Result<T>>) -> Option<Result<T>> {
        if !self.log_reader.is_started() {
            return None;
        }
        let start = Clock::default().recent();
        let result = catch_panic(|| read(&*self.store).transpose()).transpose()?;
        // A socket's time-out applies to each read, so a reply that trickles in can succeed late.
        let elapsed = Clock::default().recent().saturating_sub(start);
        if result.is_err() || elapsed > nanos(self.timeout) {
            self.reads.breaker().trip();
        }
        Some(result)
    }

    /// How long a caller waits for one of the store's periodic threads. The thread may have to finish
    /// one run of its task first, and each run takes a few round trips.
    pub fn patience(&self) -> Duration {
        self.timeout.saturating_mul(8)
    }

    /// Queues a renewal of each of the `leases` that is due for one.
    pub fn queue_renewals(&self, leases: &LeaseTable) -> Vec<PendingReply> {
        let mut replies = Vec::new();
        for (key, owner) in leases.start_renewals() {
            let renew = Op::Lease { key, expected: Some(owner), owner, period: self.lease_period };
            replies.push(self.submit(Lane::Write, vec![renew]));
        }
        replies
    }
}
