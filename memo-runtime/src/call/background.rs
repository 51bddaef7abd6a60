//! The front for `background`: a caller that would refresh a stale value returns that instead, and
//! its claim moves to a [job](super::job).

use super::miss::{Keeper, Miss};
use super::outcome::Split;
use super::run::Call;
use crate::cache::Rivals;
use crate::stats::Source;
use crate::wait::{Pace, tracked_run};

/// A call `C` that needs no more waiting.
pub enum Begun<R, C> {
    Answered(R),
    /// With the caller's answer. The call is for a job to resume.
    Stale(R, C),
    /// The caller is to run the body.
    Claimed(C),
}

impl<H: Keeper<K, V>, K, V: Clone> Miss<H, K, V> {
    /// If the run that was just claimed is a refresh, puts it off and returns the stale value.
    fn postpone(&mut self) -> Option<V> {
        let (caller, mut cargo) = self.split(None);
        let ticket = caller.ticket.filter(|ticket| ticket.rivals == Rivals::Stale)?;
        cargo.core.any().postpone(&ticket, caller.user(tracked_run()), &mut cargo).then_some(())?;
        caller.extras().postponed = true;
        caller.tell(Source::Stale);
        cargo.value
    }
}

impl<H: Keeper<K, V>, K, V: Clone, R, S: Split<V, R>> Call<H, K, V, R, S> {
    /// Does all that comes before the body.
    pub async fn begin(self, pace: Pace) -> Begun<R, Self> {
        let (mut miss, outcome) = match self {
            Self::Hit(value) => return Begun::Answered(S::from_value(value)),
            Self::Miss(miss, outcome) => (miss, outcome),
        };
        if let Some(answer) = miss.begin_at(pace, S::accepts).await {
            return Begun::Answered(answer.into_returned::<R, S>());
        }
        match miss.postpone() {
            Some(stale) => Begun::Stale(S::from_value(stale), Self::Miss(miss, outcome)),
            None => Begun::Claimed(Self::Miss(miss, outcome)),
        }
    }

    /// A job's first step. Returns false if the body is not to run.
    pub fn resume(&mut self, pace: Pace) -> bool {
        let Self::Miss(Miss { core, caller, .. }, _) = self else { return false };
        caller.ticket.as_mut().is_some_and(|ticket| core.any().resume(ticket, pace))
    }
}
