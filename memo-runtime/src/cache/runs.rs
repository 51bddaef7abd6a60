//! Starting and ending runs.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::Core;
use super::departed::Departed;
#[cfg(feature = "store")]
use super::expiry::Life;
use super::locked::{Age, Locked};
use super::shard::Shard;
use crate::flight::{
    Claim, Company, Ended, Ending, Home, Landed, Landing, Manner, Request, Start, Stopwatch,
};
use crate::key::{Hashed, Query};
use crate::raw::{Owned, Ref};
use crate::stats::Cause;

impl Home for Core {
    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up<V: Clone + 'static>(&self, query: impl Query<Owned: 'static>) -> Result<V, u32> {
        self.try_get(Hashed(query), move |key| query.matches(key))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn look_up_copy<V: Copy + 'static>(
        &self,
        query: impl Query<Owned: Copy + 'static>,
    ) -> Result<V, u32> {
        match self.copies() {
            Some(copies) => self
                .get_copy(&copies, query)
                .or_else(|(this, hash)| this.try_get_original(hash, query))
                .map_err(|(_, hash)| hash),
            None => self.try_get_uncopied(query),
        }
    }

    #[inline]
    fn hash(&self, query: impl Query) -> u32 {
        self.hash_of(&Hashed(query))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn claim_alone(&self, request: &mut Request) -> Option<Start> {
        self.start_alone(request)
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn time_alone(&self, start: &Start) -> Option<u64> {
        if self.appraises {
            std::hint::cold_path();
            return None;
        }
        Some(self.birth_time(start.stopwatch.stands_for != 0))
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn land_alone(&self, start: &mut Option<Start>, value: &mut Owned, now: u64) {
        self.end_alone(start, value, now);
    }

    fn claim(&self, request: &mut Request, start: &mut Option<Start>) -> Claim {
        loop {
            let mut locked = self.lock_request(request);
            if !self.is_enabled() {
                request.manner = Manner::Aside;
            }
            let entry = locked
                .find(request.hash, &|key| request.is_for(key))
                .map(|id| (id, locked.age(id)));
            let running = locked.flights().find(request);
            let wants_value = request.wants_value();
            let company = match (entry, running) {
                // Its user code must not run once we own a run, so unlock and start over.
                (Some((id, Age::Expired)), _) => {
                    locked.remove(id, Cause::Expired);
                    continue;
                }
                (Some((id, age @ Age::Fresh)), _) | (Some((id, age)), Some(_)) if wants_value => {
                    return Claim::Hit((request.clone)(locked.serve(id, age).slot().value()));
                }
                (_, Some(place)) if request.manner == Manner::Share => {
                    return Claim::Wait(locked.flights().join(place));
                }
                (Some(_), _) if wants_value => Company::Stale,
                (None, None) => Company::None,
                _ => Company::Some,
            };
            *start = Some(self.start(&mut locked, request, company));
            return Claim::Run;
        }
    }

    fn land(
        &self,
        start: &mut Option<Start>,
        mut landing: Landing<'_>,
        ending: &dyn Fn() -> Option<Ending>,
    ) -> Landed {
        let Start { ticket, clone, stopwatch, company } = start.expect("a run lands once");
        let now = match landing {
            Landing::Declined(_, now) => now,
            _ => self.birth_time(stopwatch.stands_for != 0),
        };
        let run_time = now.saturating_sub(stopwatch.began);
        // All that is the user's is declared before the lock, so that it is dropped after.
        let mut value = Owned::nothing();
        let facts = match &mut landing {
            Landing::Value(own) => {
                self.appraise(*own, now, run_time).inspect(|_| value = clone(*own))
            }
            Landing::Declined(cloned, _) => {
                std::mem::swap(&mut value, cloned);
                self.appraise(value.as_ref(), now, run_time)
            }
            #[cfg(feature = "store")]
            &mut Landing::Dated { value: own, born, limit } => {
                value = clone(own);
                Some(self.measure(own, Life { born, used: now, limit }, run_time))
            }
            _ => None,
        };
        if !matches!(landing, Landing::Abandoned) {
            self.tidy(Some(now));
        }
        let (mut key, waiters, departed);
        let (mut stale, mut overfull) = (None, false);
        {
            let mut locked = self.lock_for(ticket.hash);
            let (same, tags, doomed);
            let hash = ticket.hash;
            Ended { key, same, tags, doomed, waiters } = locked.flights().end(&ticket);
            *start = None;
            locked.books().counts.end_run(stopwatch, now);
            let matches = |other: Ref<'_>| same(other, key.as_ref());
            match landing {
                _ if doomed => {}
                Landing::Error if company == Company::Stale => {
                    let old = locked.find(hash, &matches);
                    stale =
                        old.filter(|&id| locked.age(id) != Age::Expired).map(|id| locked.pin(id));
                }
                Landing::Error | Landing::Abandoned => {}
                _ => {
                    // Whatever else stores this key meanwhile dooms the run.
                    let old = (company != Company::None).then(|| {
                        locked.flights().doom_older(&ticket, &matches);
                        locked.find(hash, &matches)
                    });
                    self.watch(&key, same);
                    let entry = (&mut key, &mut value);
                    overfull =
                        self.store(&mut locked, old.flatten(), hash, entry, facts.as_ref(), &tags);
                }
            }
            departed = locked.departed();
        }
        let trimmed = if overfull {
            self.trim(Some(self.table.shard_of(ticket.hash)))
        } else {
            Departed::default()
        };
        let landed = Landed::release(waiters, ending);
        // Now, since a panic in a drop on the way out would leak `landed`.
        drop((departed, trimmed, key, value));
        Landed { stale: stale.map(|pin| Box::new(clone(pin.slot().value()))), ..landed }
    }

    fn patience(&self) -> Option<Duration> {
        self.rules.settings.wait
    }

    fn count_wait(&self) {
        self.rules.busy.waits.fetch_add(1, Relaxed);
    }

    fn label(&self) -> Option<&str> {
        self.rules.settings.name.as_deref()
    }
}

impl Core {
    #[inline(always)]
    pub(super) fn start(
        &self,
        shard: &mut Shard<'_>,
        request: &mut Request,
        company: Company,
    ) -> Start {
        let stands_for = shard.books().counts.begin_run();
        let began = if stands_for == 0 { 0 } else { self.rules.settings.clock.now() };
        let (ticket, stopwatch) = (shard.flights().start(request), Stopwatch { began, stands_for });
        Start { ticket, clone: request.clone, stopwatch, company }
    }

    /// Locks the shard for `request`, after giving it its name if keys have no hash.
    fn lock_request(&self, request: &mut Request) -> Locked<'_> {
        while let Some((name, started)) = self.alias(request.key.as_ref()) {
            request.hash = name;
            request.same = |_, _| true;
            let mut locked = self.lock(0);
            if locked.flights().started() == started {
                return locked;
            }
        }
        self.lock_for(request.hash)
    }
}
