//! The end of a run, once its shard is unlocked: answering its waiters, and dropping what has left.

use std::sync::Arc;

use super::cargo::AnyCargo;
use super::core::AnyCore;
use super::removed::{Departures, Removed};
use super::replies::Stake;
use super::upkeep;
use crate::wait::{SharedError, Signal, Waiters};

/// A run's error.
pub(crate) trait Share {
    /// A copy for other callers, if there can be one.
    fn share(&self) -> Option<SharedError>;
}

impl Share for Option<SharedError> {
    fn share(&self) -> Self {
        self.clone()
    }
}

/// What is left to do when a run's shard is unlocked.
#[derive(Default)]
pub(super) struct Aftermath<'a> {
    pub(super) signal: Option<Arc<Signal>>,
    pub(super) departures: Option<Departures>,
    /// The hash of the key, if the run has outdated another of its results.
    pub(super) replaces: Option<u32>,
    /// The shard, if it had too little to evict, so that the others must be trimmed.
    pub(super) overfull: Option<usize>,
    pub(super) failure: Option<&'a dyn Share>,
}

impl dyn AnyCore + '_ {
    #[inline(never)]
    pub(super) fn wind_up(
        &self,
        left: Aftermath<'_>,
        cargo: &mut dyn AnyCargo,
        keep: Option<&mut Option<Waiters>>,
    ) {
        let removed = left.departures.map(|departures| Removed(self, departures));
        let stake = left.signal.map(|signal| Stake(self, signal));
        let waiters = stake.as_ref().map(Stake::waiters);
        let dependants = left.replaces.and_then(|hash| self.common().outdate_key(hash));
        let trimmed = left.overfull.map(|spared| upkeep::trim(self, Some(spared)));
        // Before the entries are dropped, so that the user's code there keeps no waiter waiting.
        if let Some(Stake(_, signal)) = stake.as_ref().filter(|stake| stake.1.is_awaited()) {
            signal.release(match left.failure {
                None => Some(Ok(self.post(signal, cargo))),
                Some(failure) => failure.share().map(Err),
            });
        }
        drop((stake, removed, dependants, trimmed));
        if let Some(keep) = keep {
            *keep = waiters;
        }
    }
}
