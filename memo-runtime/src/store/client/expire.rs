//! `expire` in the store: rewriting a key's records so that their stale period begins now.
//!
//! A store cannot change a record in place, and a plain write could bring back a record that was
//! invalidated a moment ago. So the expiry acts as a run does. It takes the key's lease, reads the
//! record, and releases the lease with the rewritten record. Taking the lease also keeps the result of
//! any earlier run from being stored. All versions take each step together, in one request.

use std::sync::Arc;
use std::time::Duration;

use super::changes::ChangeTarget;
use super::message::InvalidationMessage;
use super::namespace::Namespace;
use super::store_client::Lane;
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op};
use crate::store::error::Result;
use crate::store::format;
use crate::store::system::random_id;
use crate::wait::WaitMode;

/// A record is removed instead, if other processes get in the way of this many attempts.
const MAX_ATTEMPTS: usize = 8;

/// The stale period that an expiry begins.
#[derive(Clone, Copy)]
pub(in crate::store) struct StalePeriod {
    /// On the clock that dates records.
    pub start: u64,
    /// `None` is for ever.
    pub length: Option<Duration>,
}

/// The key of a record that has not been rewritten yet.
struct UnexpiredKey {
    key: Key,
    /// Who had the key's lease at the last attempt.
    holder: Option<u64>,
}

impl Namespace {
    /// Ends the fresh period of `key` in every version, and tells the other processes. If this fails,
    /// it is retried as an invalidation.
    pub async fn expire(&self, wait_mode: WaitMode, key: Key, period: StalePeriod) -> Result<()> {
        self.leases.revoke(&key);
        let change = self.begin_change(ChangeTarget::OneKey(Arc::clone(&key)));
        self.client.check_responding()?;
        let mut unexpired = Vec::new();
        let mut messages = Vec::new();
        for prefix in self.versions.prefixes(&self.client, wait_mode).await? {
            let key = Key::from([&prefix, &key[self.prefix.len()..]].concat());
            let message = InvalidationMessage::one_key(&prefix, &key);
            messages.push(Op::Announce(message.encode_expiry(change.sender)));
            unexpired.push(UnexpiredKey { key, holder: None });
        }
        for _ in 0..MAX_ATTEMPTS {
            if !unexpired.is_empty() {
                unexpired = self.try_rewrite(wait_mode, unexpired, period).await?;
            }
        }
        if !unexpired.is_empty() {
            let removals = unexpired
                .into_iter()
                .map(|UnexpiredKey { key, .. }| Op::Replace { key, record: None });
            self.client.request(wait_mode, Lane::Write, removals.collect()).await?;
        }
        self.client.request(wait_mode, Lane::Write, messages).await?;
        // An earlier invalidation that has failed must still remove the records.
        change.dismiss();
        Ok(())
    }

    /// Makes one attempt to rewrite the record of each of `keys`. Returns those whose lease another
    /// process had, or took away meanwhile.
    async fn try_rewrite(
        &self,
        wait_mode: WaitMode,
        keys: Vec<UnexpiredKey>,
        period: StalePeriod,
    ) -> Result<Vec<UnexpiredKey>> {
        let client = &self.client;
        let owner = random_id();
        let mut requests = Vec::new();
        for UnexpiredKey { key, holder } in &keys {
            let period = client.lease_period;
            requests.push(Op::Lease { key: Arc::clone(key), expected: *holder, owner, period });
            requests.push(Op::Get(Arc::clone(key)));
        }
        let mut outputs = client.request(wait_mode, Lane::Write, requests).await?.into_iter();

        let mut unexpired = Vec::new();
        let mut leased = Vec::new();
        let mut releases = Vec::new();
        for UnexpiredKey { key, .. } in keys {
            let holder = outputs.next().expect("each operation has an output").holder();
            let record = outputs.next().expect("each operation has an output").record();
            if holder != Some(owner) {
                unexpired.push(UnexpiredKey { key, holder });
                continue;
            }
            let bytes = record.and_then(|record| format::expire_record(&key, record, period.start));
            let record = bytes.map(|bytes| Record { bytes, keep: period.length });
            releases.push(Op::Release { key: Arc::clone(&key), owner, record });
            leased.push(key);
        }
        if !releases.is_empty() {
            let released = client.request(wait_mode, Lane::Write, releases).await?;
            for (key, was_held) in leased.into_iter().zip(released) {
                if !was_held.flag() {
                    unexpired.push(UnexpiredKey { key, holder: None });
                }
            }
        }
        Ok(unexpired)
    }
}
