//! The leases that one cache's runs hold or share.
//!
//! The table says which leases to renew. It also lets an invalidation through that cache revoke a lease
//! without the store's help: a run whose lease is missing from the table writes no record.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use crate::fork;
use crate::store::backend::op::Key;
use crate::sync::lock;

/// The period of a lease, unless the store has one of its own.
pub(super) const DEFAULT_LEASE_PERIOD: Duration = Duration::from_secs(5);

/// How often a table of leases with this `period` is checked, and also the age at which a lease is
/// renewed.
pub(super) fn renewal_interval(period: Duration) -> Duration {
    period * 3 / 20
}

pub(super) struct LeaseTable {
    period: Duration,
    /// By the key and the id of the lease.
    leases: Mutex<BTreeMap<(Key, u64), ListedLease>>,
}

pub(super) struct ListedLease {
    /// When the lease was granted or last renewed. `None` for a shared lease, which its holder renews.
    pub renewed_at: Option<Instant>,
    /// Which process asked for the lease. A forked child inherits the table, but not the leases.
    pub fork_generation: u32,
}

impl LeaseTable {
    pub fn new(period: Duration) -> Self {
        Self { period, leases: Mutex::default() }
    }

    pub fn insert(&self, key: &Key, id: u64, lease: ListedLease) {
        lock(&self.leases).insert((Arc::clone(key), id), lease);
    }

    pub fn remove(&self, key: &Key, id: u64) {
        lock(&self.leases).remove(&(Arc::clone(key), id));
    }

    /// Whether `id` is a lease of this cache and process that has not been revoked.
    pub fn is_own(&self, key: &Key, id: u64) -> bool {
        let leases = lock(&self.leases);
        let listed = leases.get(&(Arc::clone(key), id));
        listed.is_some_and(|lease| lease.fork_generation == fork::generation())
    }

    /// Whether `id` is a lease of this process, or one that its parent had at the time of the fork.
    pub fn is_own_or_inherited(&self, key: &Key, id: u64) -> bool {
        lock(&self.leases).contains_key(&(Arc::clone(key), id))
    }

    /// Revokes the leases of all keys that start with `prefix`. Their runs will write no record,
    /// even if the invalidation never reaches the store.
    pub fn revoke(&self, prefix: &[u8]) {
        let mut leases = lock(&self.leases);
        let from_prefix = leases.range((prefix.into(), 0)..).map(|(lease, _)| lease.clone());
        let revoked: Vec<_> = from_prefix.take_while(|(key, _)| key.starts_with(prefix)).collect();
        for lease in &revoked {
            leases.remove(lease);
        }
    }

    /// Returns the key and id of each lease that is due for renewal, and marks it as renewed.
    pub fn start_renewals(&self) -> Vec<(Key, u64)> {
        let mut due = Vec::new();
        for ((key, id), lease) in lock(&self.leases).iter_mut() {
            if lease.fork_generation == fork::generation()
                && lease.renewed_at.is_some_and(|at| at.elapsed() >= renewal_interval(self.period))
            {
                lease.renewed_at = Some(Instant::now());
                due.push((Arc::clone(key), *id));
            }
        }
        due
    }
}
