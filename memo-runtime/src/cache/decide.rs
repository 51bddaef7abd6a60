//! What a claim does about the entries that its key already has.

use std::sync::Arc;

use super::lookup::Age;
use super::records::is_inherited;
use super::shard::Shard;
use crate::stats::Cause;
use crate::wait::{Accepts, Pace, RunId, SharedError, Signal};

/// How a caller that found no value goes about getting one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Mode {
    /// Joins a run in flight, or else begins one.
    Share,
    /// Begins a run beside any other, having waited long enough.
    Impatient,
    /// Begins a run even if there is a value, to replace it.
    Refresh,
    /// Begins a run that nobody joins and that is not stored.
    Bypass,
}

/// Who makes a claim.
pub(crate) struct Claimant<'a> {
    pub(crate) tags: &'a [String],
    pub(crate) pace: Pace,
    pub(crate) accepts: Accepts,
    /// The run, claimed for another key, that is to give this one its value too.
    pub(crate) within: Option<RunId>,
    /// The tracked run that the call was made in.
    pub(crate) user: Option<RunId>,
}

/// What else there was for a run's key when the run began.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rivals {
    None,
    /// An entry or another run, which its result will outdate, or for a refresh an evicted entry.
    Some,
    /// A stale value, which also stands in for an error.
    Stale,
}

/// A key's ready entry, its newest run, and its newest remembered failure.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Matches {
    pub(super) ready: Option<u32>,
    pub(super) running: Option<(RunId, u32)>,
    pub(super) failed: Option<(RunId, u32)>,
}

pub(super) enum Decision {
    Run(Rivals),
    Serve(u32, Age),
    Join(Arc<Signal>),
    Repeat(SharedError),
    /// Something was removed. Dropping it is the user's code, so the claim unlocks and starts over.
    Again,
}

impl Shard<'_> {
    /// `overlaps` says that an invalidation under way would keep a new run from being stored.
    pub(super) fn decide(
        &mut self,
        Matches { ready, running, failed }: Matches,
        mode: Mode,
        accepts: Accepts,
        overlaps: bool,
        user: Option<RunId>,
    ) -> Decision {
        let wants_value = matches!(mode, Mode::Share | Mode::Impatient);
        let ready = ready.map(|id| (id, self.age(id)));
        let failure = failed.and_then(|(_, id)| self.records.failure(id));
        let is_over = |until| mode == Mode::Refresh || self.common.clock.before(until).is_none();
        let lapsed = failed.filter(|_| failure.is_some_and(|failure| is_over(failure.until)));
        let inherited = running.or(failed).filter(|&(run, _)| is_inherited(run));
        if let Some((_, id)) = lapsed.or(inherited) {
            self.detach(id);
            return Decision::Again;
        }
        let error = failure.and_then(|it| it.error.clone()).filter(|it| wants_value && accepts(it));
        // A stale value is served only if another call has the refresh, or it is held back.
        let refreshed = running.or(failed).is_some();
        match (ready, running, error) {
            (None, _, Some(error)) if failed.is_some_and(|(_, id)| self.may_use(user, id)) => {
                self.records.counts.hits += 1;
                Decision::Repeat(error)
            }
            (None, _, Some(_)) => Decision::Again,
            (Some((id, Age::Expired)), ..) => {
                self.remove(id, Cause::Expired);
                Decision::Again
            }
            // This refresh will not be stored, so it must leave no old value or older run.
            (Some((id, _)), ..) | (_, Some((_, id)), _) if overlaps && mode == Mode::Refresh => {
                self.invalidate(id);
                Decision::Again
            }
            (Some((id, age)), ..) if wants_value && (age == Age::Fresh || refreshed) => {
                if self.may_use(user, id) { Decision::Serve(id, age) } else { Decision::Again }
            }
            (_, Some((run, id)), _) if mode == Mode::Share => {
                if self.records.runs.is_postponed(id) {
                    self.detach(id);
                } else if self.may_use(user, id) {
                    return Decision::Join(self.records.runs.signal(id, run, self.number).join());
                }
                Decision::Again
            }
            (Some(_), ..) if wants_value => Decision::Run(Rivals::Stale),
            _ => Decision::Run(Rivals::Some),
        }
    }
}
