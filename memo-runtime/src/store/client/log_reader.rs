//! Polls the store's log for the invalidations that other processes have made.
//!
//! A log is used in place of a subscription because it shows whether anything was missed. If the
//! last message that this process read is still in the log, then so is every later message. If that
//! message is gone, or the log cannot be read for longer than the grace period, any entry in memory
//! may be out of date, and memory is emptied.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use super::message::{InvalidationMessage, NO_SENDER};
use crate::store::backend;
use crate::store::backend::interface::Store;
use crate::store::backend::op::{Op, OpOutput};
use crate::store::backend::shared::SharedStore;
use crate::store::error::{Result, ignore_panic};
use crate::store::workers::{Priority, QueueLimits, WorkQueue};
use crate::sync::lock;
use crate::trace;
use crate::wait::{WaitMode, block_on};

pub(super) const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// With less than this much of the grace period left, the next poll would come too late.
const GRACE_MARGIN: Duration = Duration::from_millis(350);

/// A position in the log, given as the bytes of the message there. It is empty if the log was empty.
pub(super) type LogPosition = Arc<[u8]>;

/// Something that a poll has found, and that the memory caches must act on.
pub(super) enum LogEvent {
    Message {
        sender: u64,
        message: InvalidationMessage,
        /// The key has only expired, so its entry may stay as a stale value.
        is_expiry: bool,
    },
    /// Messages were missed or could not be decoded, so any entry may have been invalidated.
    Gap,
}

pub(super) struct LogReader {
    /// How long memory is trusted while the log cannot be read.
    grace: Duration,
    /// The reader has its own queue, so that a poll never waits behind a burst of calls.
    queue: WorkQueue,
    /// Invariant: this is set before any record is read, so no record's invalidation is missed.
    last_read: OnceLock<Mutex<LastRead>>,
    /// The store failed before `last_read` was set. Memory may therefore hold values whose
    /// invalidations come before the reader's first position.
    failed_before_start: AtomicBool,
    /// The log has been unreadable for too long. Calls skip the store until it can be read again.
    unreachable: AtomicBool,
}

/// How far the log has been read, and when.
struct LastRead {
    position: LogPosition,
    at: Instant,
}

impl LogReader {
    pub fn new(store: SharedStore, timeout: Duration, grace: Duration) -> Self {
        let limits = QueueLimits { timeout, workers: 2, jobs: 1 };
        Self {
            grace,
            queue: WorkQueue::new(limits, move |ops, progress| {
                backend::run(&*store, ops, progress)
            }),
            last_read: OnceLock::new(),
            failed_before_start: AtomicBool::new(false),
            unreachable: AtomicBool::new(false),
        }
    }

    /// The position of the last message read. It is empty if the reader has not started.
    pub fn position(&self) -> LogPosition {
        match self.last_read.get() {
            Some(last_read) => Arc::clone(&lock(last_read).position),
            None => LogPosition::default(),
        }
    }

    /// Whether the reader has a position in the log, so that records may be read.
    pub fn is_started(&self) -> bool {
        self.last_read.get().is_some()
    }

    /// Whether the last poll has timed out.
    pub fn is_silent(&self) -> bool {
        self.queue.is_silent()
    }

    pub fn is_unreachable(&self) -> bool {
        self.unreachable.load(SeqCst)
    }

    /// Makes calls skip the store until a poll succeeds. Returns false if they were skipping already.
    pub fn mark_unreachable(&self) -> bool {
        self.note_store_failure();
        !self.unreachable.swap(true, SeqCst)
    }

    /// Notes that a request has failed, so that its caller will compute a value without the store.
    pub fn note_store_failure(&self) {
        if !self.is_started() {
            self.failed_before_start.store(true, SeqCst);
        }
    }

    /// Finds a position in the log, unless the reader has one. This blocks, so only workers call it.
    /// It calls `progress` whenever the store responds, since this is also when connections are made.
    pub fn ensure_started(&self, store: &dyn Store, progress: &dyn Fn()) -> Result<()> {
        if !self.is_started() {
            let run = |op| backend::run(store, &[op], progress)?.remove(0);
            let log = run(Op::Notices { since: [].into() })?.notices();
            let announce = |marker: &[u8]| run(Op::Announce(marker.to_vec())).map(|_| ());
            self.start_at(end_of_log(log, announce));
        }
        Ok(())
    }

    /// Several threads may race to start the reader, and the first wins. Its position is early
    /// enough for all, because none of them has read a record yet.
    fn start_at(&self, position: LogPosition) {
        _ = self.last_read.set(Mutex::new(LastRead { position, at: Instant::now() }));
    }

    /// Reads what is new in the log, and calls `apply` to update the memory caches.
    pub fn poll(&self, apply: impl Fn(&[LogEvent])) {
        let last_read = self.last_read.get();
        let since = self.position();
        let asked_at = Instant::now();
        let log = self.request(Op::Notices { since: Arc::clone(&since) }).map(OpOutput::notices);

        let Some(last_read) = last_read else {
            if let Ok(log) = log {
                self.start_at(end_of_log(log, |marker| self.announce(marker)));
            } else if self.failed_before_start.load(SeqCst) {
                self.mark_unreachable();
            }
            return;
        };
        match log {
            Ok(log) => {
                let position = self.catch_up(since, log, apply);
                *lock(last_read) = LastRead { position, at: asked_at };
                self.unreachable.store(false, SeqCst);
            }
            Err(error) => {
                let unread_for = lock(last_read).at.elapsed();
                if unread_for + GRACE_MARGIN >= self.grace && self.mark_unreachable() {
                    apply(&[LogEvent::Gap]);
                    ignore_panic(|| trace::store_error(None, &error, true));
                }
            }
        }
    }

    /// Applies `log`, which the store returned for the position `since`. Returns the new position.
    fn catch_up(
        &self,
        since: LogPosition,
        log: Vec<Vec<u8>>,
        apply: impl Fn(&[LogEvent]),
    ) -> LogPosition {
        let first = log.first().map(Vec::as_slice).unwrap_or_default();
        let has_gap = first != &*since;
        let failed_before_start = self.failed_before_start.swap(false, SeqCst);
        if failed_before_start || has_gap {
            // Find the new position before emptying memory. In the other order, a value could be
            // cached and invalidated in between, and the reader would miss that invalidation.
            let position = end_of_log(log, |marker| self.announce(marker));
            apply(&[LogEvent::Gap]);
            return position;
        }
        apply(&decode_events(log.get(1..).unwrap_or_default()));
        match log.last() {
            Some(newest) => newest.as_slice().into(),
            None => since,
        }
    }

    fn announce(&self, message: &[u8]) -> Result<()> {
        self.request(Op::Announce(message.to_vec()))?;
        Ok(())
    }

    /// Has a worker perform `op`, so that the polling thread can give up on a store that hangs.
    fn request(&self, op: Op) -> Result<OpOutput> {
        let reply = self.queue.submit(Priority::High, vec![op]);
        Ok(block_on(reply.wait(WaitMode::Blocking))?.remove(0))
    }
}

pub(super) fn decode_events(log: &[Vec<u8>]) -> Vec<LogEvent> {
    let mut events = Vec::new();
    for bytes in log {
        match InvalidationMessage::decode(bytes) {
            Some((sender, message)) => {
                let is_expiry = InvalidationMessage::is_expiry(bytes);
                events.push(LogEvent::Message { sender, message, is_expiry });
            }
            None => events.push(LogEvent::Gap),
        }
    }
    events
}

/// The position of the newest message in `log`. An empty log has no position, so a marker is
/// written with `announce`. If the store refuses the marker, the position is empty.
fn end_of_log(mut log: Vec<Vec<u8>>, announce: impl Fn(&[u8]) -> Result<()>) -> LogPosition {
    if let Some(newest) = log.pop() {
        return newest.into();
    }
    let marker = InvalidationMessage::marker().encode(NO_SENDER);
    match announce(&marker) {
        Ok(()) => marker.into(),
        Err(_) => LogPosition::default(),
    }
}
