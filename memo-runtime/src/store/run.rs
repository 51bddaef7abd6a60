//! A run that turns to the store between its claim and the body, and again before it completes.

use std::marker::PhantomData;
use std::ops::ControlFlow::{self, Break, Continue};

use super::Record;
use super::codec::{Codec, StaticMiss};
use super::contest::Contest;
use super::error::Result;
use super::link::Key;
use super::parking::{Lingers, Parking};
use super::standing::{Fresh, Standing};
use super::tier::{self, Found, Tier};
use crate::cache::{Mode, Rivals};
use crate::call::caller;
use crate::call::miss::Answer;
use crate::call::outcome::Split;
use crate::clock::NEVER;
use crate::wait::{Accepts, Pace, at_once};

/// A run, and its standing with the store.
pub(super) struct StoredRun<K: 'static, V: Clone + 'static, R, S> {
    standing: Standing<K, V>,
    pub miss: StaticMiss<K, V>,
    types: PhantomData<fn(R, S)>,
}

/// A run whose body has returned.
pub(super) enum Ended<V, Parked> {
    Value(Fresh<V>, Option<Record>),
    Failed(Parked),
}

/// Answers a call, or else claims its run and returns the encoded key.
pub(super) async fn claim<K, V: Clone>(
    miss: &mut StaticMiss<K, V>,
    codec: &'static Codec<K, V>,
    pace: Pace,
    accepts: Accepts,
) -> ControlFlow<Answer<V>, Result<Key>> {
    let key = codec.label(miss);
    let mut answer = miss.begin_at(pace, accepts).await;
    let spare = miss.caller.extras.as_mut().and_then(|extras| extras.spare_key.take());
    if let (None, Some(spare), Ok(key)) = (&answer, spare, &key) {
        let spare = *spare.downcast().expect("it is the call's key");
        answer = Box::pin(load(miss, codec, pace, accepts, key, spare)).await;
    }
    answer.map_or(Continue(key), Break)
}

/// For `background` and `retry_after`, which act on a stale value in memory: completes a run that
/// has none with the store's, and claims again with the `spare` key.
async fn load<K, V: Clone>(
    miss: &mut StaticMiss<K, V>,
    codec: &'static Codec<K, V>,
    pace: Pace,
    accepts: Accepts,
    key: &Key,
    spare: K,
) -> Option<Answer<V>> {
    let (core, tier, terms) = (miss.core, Tier::of(miss.core), miss.core.common.terms());
    if miss.caller.ticket?.rivals == Rivals::Stale
        || matches!(miss.caller.request.mode, Mode::Refresh | Mode::Bypass)
    {
        return None;
    }
    let record = tier.count(tier.get(pace, key).await).ok()?;
    let found = tier::open(codec.read, terms, key, record).ok()??;
    let limit = match found.stale_until {
        None => {
            return Some(Answer::Value(
                Standing::new(core, codec, pace).answer(miss, found, false),
            ));
        }
        Some(NEVER) => terms.clock.now(),
        Some(until) => until.checked_sub(terms.stale)?,
    };
    let Found { value, born, .. } = found;
    let stale = Fresh { value, times: Some((born, limit)) };
    Standing::leave_untimed(miss);
    Standing::new(core, codec, pace).complete(miss, stale, true);
    miss.key = Some(spare);
    miss.begin_at(pace, accepts).await
}

impl<K, V: Clone, R, S: Split<V, R>> StoredRun<K, V, R, S> {
    /// Out of line, as is `finish_blocking`, to keep the frames of a recursive function small.
    #[inline(never)]
    pub(super) fn begin_blocking(
        miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
    ) -> ControlFlow<R, Box<Self>> {
        at_once(Self::begin(miss, codec, Pace::Blocking))
    }

    #[inline(never)]
    pub(super) fn finish_blocking(mut self: Box<Self>, returned: R) -> R {
        match self.end::<Lingers>(returned) {
            Break(answer) => answer,
            Continue(ended) => at_once(self.commit::<Lingers>(ended)),
        }
    }

    /// Answers the call, or returns a run that needs the body.
    pub(super) async fn begin(
        mut miss: StaticMiss<K, V>,
        codec: &'static Codec<K, V>,
        pace: Pace,
    ) -> ControlFlow<R, Box<Self>> {
        let key = match claim(&mut miss, codec, pace, S::accepts).await {
            Break(answer) => return Break(answer.into_returned::<R, S>()),
            Continue(key) => key,
        };
        let (core, mut standing) = (miss.core, Standing::new(miss.core, codec, pace));
        let mut verdict = None;
        if let Some(key) = Standing::subject(&miss, key) {
            let open = |record| tier::open(codec.read, core.common.terms(), &key, record);
            let contest =
                Contest::new(miss.caller.request.mode, caller::deadline(&miss.core.common));
            let heard = Tier::of(core).consult(pace, &key, contest, open).await;
            verdict = Some((key, heard));
        }
        match standing.heed(&mut miss, verdict) {
            Some(value) => Break(S::from_value(value)),
            None => Continue(Box::new(Self { standing, miss, types: PhantomData })),
        }
    }

    /// Does all that follows the body and need not wait.
    pub(super) fn end<P: Parking<R>>(
        &mut self,
        returned: R,
    ) -> ControlFlow<R, Ended<V, P::Parked>> {
        let Self { standing, miss, .. } = self;
        miss.returned::<V, R, S>(&returned);
        let failed = match S::into_value(returned) {
            Ok(value) => {
                let leased = standing.succeed(miss, value).map_break(S::from_value)?;
                return Continue(Ended::Value(leased.0, leased.1));
            }
            Err(failed) => failed,
        };
        let (stale, answer) = (standing.stand_in(miss), miss.complete::<R, S>(failed, None));
        let answer = stale.map_or(answer, S::from_value);
        if standing.lease.is_none() {
            return Break(answer);
        }
        P::park(answer).map_or_else(Break, |parked| Continue(Ended::Failed(parked)))
    }

    /// Ends the lease, and then the run.
    pub(super) async fn commit<P: Parking<R>>(
        mut self: Box<Self>,
        ended: Ended<V, P::Parked>,
    ) -> R {
        let Self { standing, miss, .. } = &mut *self;
        match ended {
            Ended::Value(fresh, record) => {
                let current = standing.commit(standing.pace, record).await;
                S::from_value(standing.complete(miss, fresh, current))
            }
            Ended::Failed(parked) => {
                standing.release().expect("a run without a lease has ended").await;
                P::resume(parked)
            }
        }
    }
}
