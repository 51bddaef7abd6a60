//! Leases, which let only one process at a time run the body for a key.
//!
//! A run asks for the key's lease before it calls the body, and hands its record over when it
//! releases the lease. The store writes the record only if the run still holds the lease. An
//! invalidation ends the lease, so a result that was computed before the invalidation is never
//! stored after it.
//!
//! A caller that must not wait any longer can *share* another run's lease. Both runs then call the
//! body, and the first to release the lease with a record stores its result.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::changes::ChangeTarget;
use super::lease_table::ListedLease;
use super::log_reader::LogPosition;
use super::message::{InvalidationMessage, NO_SENDER};
use super::namespace::Namespace;
use super::store_client::Lane;
use super::tags::TaggedRun;
use super::versions::Standing;
use crate::fork;
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op};
use crate::store::error::Result;
use crate::store::format;
use crate::store::system::{random_id, sleep_until};
use crate::wait::{WaitMode, block_on};

/// A message reaches the log a little after the change that it announces. A run that looks for the
/// reason why its lease ended therefore reads the log after each of these pauses, in milliseconds.
const MESSAGE_DELAYS_MS: [u64; 4] = [0, 5, 25, 125];

/// The right to store one key's record. It is renewed until it is released or dropped.
pub(in crate::store) struct Lease {
    pub namespace: Arc<Namespace>,
    pub key: Key,
    /// What the record must be stamped with, if the run has tags.
    pub tagged_run: Option<TaggedRun>,
    /// The random number that identifies this run to the store.
    id: u64,
    /// The id of the run that the store gave the lease to. It differs from `id` if the lease is shared.
    owner: u64,
    wait_mode: WaitMode,
    /// The store may list this run as the holder, so dropping the lease must release it.
    release_on_drop: bool,
    /// A position in the log from before the lease was requested.
    log_position: LogPosition,
    /// Which process asked for the lease. A forked child must not release its parent's lease.
    fork_generation: u32,
}

/// What to do if another run holds the lease.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum IfHeld {
    /// Leave the lease to that run, with two exceptions. A lease of this cache is taken over,
    /// because the memory cache has already decided that the caller must not wait for that run. A
    /// lease that the parent held when it forked this process is shared.
    Leave,
    /// As `Leave`, but a lease of this cache is left alone too.
    LeaveEvenOwn,
    /// Share the lease. Taking it over would be wrong here: with a steady stream of callers each
    /// would take the lease from the last, and no result would ever be stored.
    Share,
    /// Take the lease over, so that the other run's result is not stored.
    Take,
}

/// The store's reply to a request for a lease.
pub(in crate::store) struct LeaseReply {
    pub outcome: LeaseOutcome,
    /// The key's record, read after the request. The previous holder may just have written it.
    pub record: Option<Vec<u8>>,
}

pub(in crate::store) enum LeaseOutcome {
    /// The caller holds or shares the lease.
    Acquired(Lease),
    /// The run with this id holds the lease.
    HeldBy(u64),
}

/// What had become of a lease when its run released it.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum ReleaseOutcome {
    /// The lease was still valid. The record, if there was one, is stored.
    StillHeld,
    /// An invalidation or another run had ended the lease, which is not an error.
    Superseded,
    /// The lease had lapsed or been evicted, so a good record could not be stored.
    Lost,
}

impl Lease {
    /// Asks for the lease on `key`, and reads the key's record in the same round trip.
    pub async fn acquire(
        namespace: &Arc<Namespace>,
        wait_mode: WaitMode,
        key: &Key,
        if_held: IfHeld,
    ) -> Result<LeaseReply> {
        let client = &namespace.client;
        client.check_available(Lane::Lease)?;
        // The value is made before the request is sent. If the request fails or this future is
        // cancelled, the store may still grant the lease, and dropping the value releases it.
        let id = random_id();
        let mut lease = Self {
            namespace: Arc::clone(namespace),
            key: Arc::clone(key),
            tagged_run: None,
            id,
            owner: id,
            wait_mode,
            release_on_drop: true,
            log_position: client.log_reader.position(),
            fork_generation: fork::generation(),
        };

        let mut reply = lease.request(None).await?;
        if !reply.is_version_listed {
            // The box keeps this rare step out of the future of every miss.
            Box::pin(namespace.versions.ensure_listed(client, wait_mode, Standing::Recent)).await?;
            // That may have taken longer than a lease lasts, so the request is repeated.
            reply = lease.request(reply.holder.filter(|holder| *holder == id)).await?;
        }
        let deadline = Instant::now() + client.lease_period;
        while lease.should_take_over(reply.holder, if_held) && Instant::now() < deadline {
            lease.announce_takeover();
            reply = lease.request(reply.holder).await?;
        }

        let granted = reply.holder == Some(id);
        lease.owner = reply.holder.unwrap_or_default();
        lease.release_on_drop = granted;
        let waits_for_own =
            if_held == IfHeld::LeaveEvenOwn && namespace.leases.is_own(key, lease.owner);
        let acquired = granted
            || if_held == IfHeld::Share
            || (!waits_for_own && namespace.leases.is_own_or_inherited(key, lease.owner));
        if !acquired {
            let outcome = LeaseOutcome::HeldBy(lease.owner);
            return Ok(LeaseReply { outcome, record: reply.record });
        }
        let renewed_at = granted.then(Instant::now);
        let listed = ListedLease { renewed_at, fork_generation: lease.fork_generation };
        namespace.leases.insert(key, id, listed);
        Ok(LeaseReply { outcome: LeaseOutcome::Acquired(lease), record: reply.record })
    }

    pub fn with_tagged_run(mut self, tagged_run: Option<TaggedRun>) -> Self {
        self.tagged_run = tagged_run;
        self
    }

    /// Asks the store to give this run the lease, provided that its holder is `expected`.
    async fn request(&self, expected: Option<u64>) -> Result<RequestOutputs> {
        let Namespace { client, versions, .. } = &*self.namespace;
        let key = Arc::clone(&self.key);
        let mut ops = vec![
            Op::Lease {
                key: Arc::clone(&key),
                expected,
                owner: self.id,
                period: client.lease_period,
            },
            Op::Get(key),
        ];
        if versions.needs_listing() {
            ops.push(versions.read_op());
        }
        let mut outputs = client.request(self.wait_mode, Lane::Lease, ops).await?;
        let holder = outputs.remove(0).holder();
        let record = outputs.remove(0).record();
        let mut is_version_listed = true;
        if let Some(list) = outputs.pop() {
            let (standing, _) = versions.merge(list.record());
            is_version_listed = standing >= Standing::Recent;
        }
        Ok(RequestOutputs { holder, record, is_version_listed })
    }

    /// Whether to ask again, now that the store has said that `holder` has the lease.
    fn should_take_over(&self, holder: Option<u64>, if_held: IfHeld) -> bool {
        // With no holder, the lease ended between two requests.
        let Some(holder) = holder else { return true };
        if holder == self.id {
            return false;
        }
        match if_held {
            IfHeld::Leave => self.namespace.leases.is_own(&self.key, holder),
            IfHeld::LeaveEvenOwn | IfHeld::Share => false,
            IfHeld::Take => true,
        }
    }

    /// Tells the run whose lease this run ends that the lease was superseded and not lost.
    fn announce_takeover(&self) {
        let message = InvalidationMessage::lease_superseded(&self.key).encode(NO_SENDER);
        // Dropping the reply sends the message without waiting for the store.
        drop(self.namespace.client.submit(Lane::Write, vec![Op::Announce(message)]));
    }

    fn is_shared(&self) -> bool {
        self.owner != self.id
    }

    /// Whether the lease was requested by a parent of this process, before a fork.
    fn is_inherited(&self) -> bool {
        self.fork_generation != fork::generation()
    }

    /// Ends the lease, and stores `record` if the lease is still valid. The request is queued at
    /// once, so it is performed even if the returned future is dropped.
    pub fn release(
        mut self,
        record: Option<Record>,
    ) -> impl Future<Output = Result<ReleaseOutcome>> {
        let client = &self.namespace.client;
        let revoked = !self.namespace.leases.is_own(&self.key, self.id);
        let record = if revoked { None } else { record };
        let has_record = record.is_some();

        // A run without a record must not end the lease of another run, which may yet have one. It
        // only asks who the holder is. The store does not list `id`, so that changes nothing.
        let only_asks = !has_record && (self.is_shared() || self.is_inherited());
        let key = Arc::clone(&self.key);
        let op = if only_asks {
            Op::Lease { key, expected: Some(self.id), owner: self.id, period: client.lease_period }
        } else {
            Op::Release { key, owner: self.owner, record }
        };
        let reply = match client.check_available(Lane::Write) {
            Ok(()) => {
                self.release_on_drop = false;
                Ok(client.submit(Lane::Write, vec![op]))
            }
            Err(skipped) => Err(skipped),
        };

        async move {
            let client = &self.namespace.client;
            let output = match client.receive(self.wait_mode, Lane::Write, reply?).await {
                Ok(mut outputs) => outputs.remove(0),
                Err(error) => {
                    self.note_failed_release();
                    return Err(error);
                }
            };
            let held = if only_asks { output.holder() == Some(self.owner) } else { output.flag() };
            if held && has_record && self.is_shared() {
                self.announce_takeover();
            }
            if held && !revoked {
                Ok(ReleaseOutcome::StillHeld)
            } else if !has_record || self.was_superseded().await.unwrap_or(false) {
                Ok(ReleaseOutcome::Superseded)
            } else {
                Ok(ReleaseOutcome::Lost)
            }
        }
    }

    /// A release that failed may have left the lease in the store, so the drop must try again.
    fn note_failed_release(&mut self) {
        self.release_on_drop = !self.is_shared();
    }

    /// As [`Self::release`], for a forced refresh. Like a primed record, `record` invalidates the
    /// key in all other processes and versions.
    pub async fn release_and_propagate(
        self,
        wait_mode: WaitMode,
        record: Record,
    ) -> Result<ReleaseOutcome> {
        let namespace = Arc::clone(&self.namespace);
        let key = Arc::clone(&self.key);
        let change = namespace.begin_change(ChangeTarget::OneKey(Arc::clone(&key)));
        let outcome = self.release(Some(record)).await?;
        match outcome {
            ReleaseOutcome::StillHeld => {
                namespace.propagate(wait_mode, &[key], change.sender).await?;
                change.succeed();
            }
            ReleaseOutcome::Superseded => change.dismiss(),
            // The old record may still be in the store. Dropping the change retries its removal.
            ReleaseOutcome::Lost => drop(change),
        }
        Ok(outcome)
    }

    /// Looks for evidence that an invalidation or another run ended the lease on purpose.
    async fn was_superseded(&self) -> Result<bool> {
        let Namespace { client, name, prefix, .. } = &*self.namespace;
        let read = |op| client.request_one(self.wait_mode, Lane::Read, op);
        if self.is_shared() && read(Op::Get(Arc::clone(&self.key))).await?.record().is_some() {
            return Ok(true);
        }
        let reasons = [
            InvalidationMessage::one_key(prefix, &self.key),
            InvalidationMessage::all_keys(prefix),
            InvalidationMessage::lease_superseded(&self.key),
            InvalidationMessage::lease_superseded(&format::name_prefix(name)),
        ];
        let own_sender = self.namespace.sender.get();
        for delay in MESSAGE_DELAYS_MS.map(Duration::from_millis) {
            sleep_until(self.wait_mode, Instant::now() + delay).await;
            let log = read(Op::Notices { since: Arc::clone(&self.log_position) }).await?.notices();
            // A change by this cache shows as a revoked lease. If the lease is not revoked, this
            // cache's messages are about changes from before the lease, and are no evidence.
            if !self.namespace.leases.is_own(&self.key, self.id) {
                return Ok(true);
            }
            for bytes in &log {
                if bytes[..] != self.log_position[..]
                    && let Some((sender, message)) = InvalidationMessage::decode(bytes)
                    && sender != own_sender
                    && reasons.contains(&message)
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let client = &self.namespace.client;
        self.namespace.leases.remove(&self.key, self.id);
        if !self.release_on_drop || self.is_inherited() {
            return;
        }
        // The request for the lease may still be queued. Using its lane keeps the release behind it.
        let release = Op::Release { key: Arc::clone(&self.key), owner: self.owner, record: None };
        let reply = client.request_one(self.wait_mode, Lane::Lease, release);
        // Wait if that is allowed. After a panic the process may be about to end, and a lease that
        // it left behind would hold up the next process.
        if self.wait_mode == WaitMode::Blocking && client.check_available(Lane::Lease).is_ok() {
            _ = block_on(reply);
        }
    }
}

/// The outputs of the operations in one request for a lease.
struct RequestOutputs {
    /// The id of the run that has the lease after the request.
    holder: Option<u64>,
    record: Option<Vec<u8>>,
    /// Whether the list of versions needs no change before this run writes a record.
    is_version_listed: bool,
}
