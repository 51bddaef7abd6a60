//! What a shard knows of its runs in flight, beyond their pending entries.

use std::sync::Arc;

use hashbrown::HashTable;

use super::hashing::widen;
use crate::wait::{RunId, Signal, Target};

/// With room for more than this, the table is freed whenever it empties.
const KEPT: usize = 64;

pub(super) struct Run {
    /// Of its pending entry.
    id: u32,
    pub(super) target: Target,
    /// Its first waiter makes it.
    pub(super) signal: Option<Arc<Signal>>,
}

/// A blocking run that nobody waits for is not in here.
#[derive(Default)]
pub(super) struct Runs(HashTable<Run>);

fn hash(id: u32) -> u64 {
    widen(id.wrapping_mul(0x9E37_79B1))
}

impl Runs {
    /// The record of `run`, whose pending entry is `id`.
    #[inline(never)]
    pub(super) fn record(&mut self, id: u32, run: RunId) -> &mut Run {
        let entry = self.0.entry(hash(id), |it| it.id == id, |it| hash(it.id));
        entry.or_insert(Run { id, target: Target::blocking(run), signal: None }).into_mut()
    }

    /// Its signal, for those who wait for it in `shard`.
    pub(super) fn signal(&mut self, id: u32, run: RunId, shard: usize) -> &Arc<Signal> {
        let Run { target, signal, .. } = self.record(id, run);
        signal.get_or_insert_with(|| Signal::new(*target, shard))
    }

    /// Whether it is a job's, which has not started.
    pub(super) fn is_postponed(&self, id: u32) -> bool {
        self.0.find(hash(id), |it| it.id == id).is_some_and(|it| it.target == Target::POSTPONED)
    }

    /// Forgets a run that has ended, and returns its signal with the runner's stake.
    #[inline]
    pub(super) fn end(&mut self, id: u32) -> Option<Arc<Signal>> {
        if self.0.is_empty() { None } else { self.remove(id) }
    }

    #[inline(never)]
    fn remove(&mut self, id: u32) -> Option<Arc<Signal>> {
        let (run, _) = self.0.find_entry(hash(id), |it| it.id == id).ok()?.remove();
        if self.0.is_empty() && self.0.capacity() > KEPT {
            self.0 = HashTable::new();
        }
        run.signal
    }
}
