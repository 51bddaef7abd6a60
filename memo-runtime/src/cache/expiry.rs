//! When each entry of a shard expires, and which is first.

use super::rules::Rules;
use crate::clock::NEVER;
use crate::column::Column;
use crate::heap::Heap;

/// The times that an entry's deadline follows from.
#[derive(Clone, Copy)]
pub(super) struct Life {
    pub(super) born: u64,
    pub(super) used: u64,
    /// The entry's own deadline, whatever the cache's `ttl`.
    pub(super) limit: u64,
}

impl Life {
    #[inline]
    pub(super) fn from(born: u64) -> Self {
        Self { born, used: born, limit: NEVER }
    }

    #[inline]
    pub(super) fn deadline(self, rules: &Rules) -> u64 {
        self.born
            .saturating_add(rules.ttl())
            .min(self.used.saturating_add(rules.idle))
            .min(self.limit)
    }
}

/// `used` and `limits` stay empty unless an option needs them.
#[derive(Default)]
pub(super) struct Expiry {
    order: Heap<u64>,
    born: Column<u64>,
    used: Column<u64>,
    limits: Column<u64>,
}

impl Expiry {
    pub(super) fn insert(&mut self, id: u32, life: Life, rules: &Rules) {
        self.born.set(id, life.born);
        if rules.idle != NEVER {
            self.used.set(id, life.used);
        }
        if rules.settings.own_lifetimes || rules.settings.tier.is_some() {
            self.limits.set(id, life.limit);
        }
        self.order.push(id, life.deadline(rules));
    }

    pub(super) fn life(&self, id: u32) -> Life {
        let born = self.born[id];
        Life {
            born,
            used: self.used.get(id).copied().unwrap_or(born),
            limit: self.limits.get(id).copied().unwrap_or(NEVER),
        }
    }

    /// Records a use, for `idle`, and returns the new deadline.
    pub(super) fn touch(&mut self, id: u32, now: u64, rules: &Rules) -> u64 {
        self.used[id] = now;
        let deadline = self.life(id).deadline(rules);
        self.order.update(id, deadline);
        deadline
    }

    pub(super) fn remove(&mut self, id: u32) {
        self.order.remove(id);
    }

    /// The entry to be freed first, and when: at the end of its time as a stale value.
    pub(super) fn first(&self, rules: &Rules) -> Option<(u64, u32)> {
        self.order.first().map(|(deadline, id)| (deadline.saturating_add(rules.stale), id))
    }
}
