//! `retry_after` for a stale value that only the store has, such as one that does not fit in memory.
//!
//! The memory cache holds back the refresh of its own entries. This table does the same for records.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use crate::clock::Clock;
use crate::store::backend::op::Key;
use crate::sync::lock;

/// The most keys in the table. A key that is forgotten early only costs one more attempt.
const MAX_KEYS: usize = 10_000;

/// The keys whose refresh has failed recently.
#[derive(Default)]
pub(super) struct HeldBackKeys {
    /// When each key may be refreshed again, with the clock that tells that time.
    until: Mutex<BTreeMap<Key, (Clock, u64)>>,
}

impl HeldBackKeys {
    pub fn insert(&self, key: &Key, clock: Clock, until: u64) {
        let now = clock.now();
        let mut keys = lock(&self.until);
        if keys.len() >= MAX_KEYS {
            keys.retain(|_, (_, until)| *until > now);
            // Making room for many keys at once keeps this scan rare.
            while keys.len() > MAX_KEYS * 3 / 4 {
                keys.pop_first();
            }
        }
        keys.insert(Arc::clone(key), (clock, until));
    }

    pub fn remove(&self, key: &Key) {
        lock(&self.until).remove(key);
    }

    /// Whether the stale record of `key` must be served without a refresh.
    pub fn contains(&self, key: &Key) -> bool {
        let hold = lock(&self.until).get(key).copied();
        hold.is_some_and(|(clock, until)| clock.now() < until)
    }
}
