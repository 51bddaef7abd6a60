//! The front for `background`: a caller that would refresh a stale value returns that instead, and
//! its claim moves to a [job](super::job).

use std::ops::Deref;

use super::miss::Miss;
use super::outcome::Split;
use super::run::Call;
use crate::cache::{Core, Rivals};
use crate::stats::Source;
use crate::wait::Pace;

/// A call `C` that needs no more waiting.
pub enum Begun<R, C> {
    Answered(R),
    /// With the caller's answer. The call is for a job to resume.
    Stale(R, C),
    /// The caller is to run the body.
    Claimed(C),
}

impl<H: Deref<Target = Core<K, V>>, K, V: Clone> Miss<H, K, V> {
    /// If the run that was just claimed is a refresh, puts it off and returns the stale value.
    fn postpone(&mut self) -> Option<V> {
        let ticket = self.ticket.filter(|ticket| ticket.rivals == Rivals::Stale)?;
        let stale = self.core.postpone(&ticket, self.request.user())?;
        self.extras().postponed = true;
        self.tell(Source::Stale);
        Some(stale)
    }
}

impl<H: Deref<Target = Core<K, V>>, K, V: Clone, R, S: Split<V, R>> Call<H, K, V, R, S> {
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
        let Self::Miss(Miss { core, ticket: Some(ticket), .. }, _) = self else { return false };
        core.resume(ticket, pace)
    }
}
