//! A handle's methods, on both tiers.
//!
//! The store is changed first, so that no call can bring the old record back into memory.

use super::StoreError;
use super::error::Result;
use super::front::StoredKeyed;
use super::standing::Standing;
use super::tier::{self, Tier};
use crate::call::Call;
use crate::call::miss::Next;
use crate::call::outcome::Split;
use crate::control::AnyCache;
use crate::key::Query;
use crate::wait::Pace;

impl<Q: Query, V: Clone, R, S: Split<V, R>, P> StoredKeyed<Q, V, R, S, P> {
    pub async fn __peek(self, pace: Pace) -> Option<V> {
        let (core, key) = (self.keyed.core, self.keyed.query.own());
        if let known @ Some(_) = self.keyed.peek() {
            return known;
        }
        let tier =
            (core.common.is_enabled() && !Tier::is_bypassed(core)).then(|| Tier::of(core))?;
        let key = tier.count(self.codec.encode(tier, &key)).ok()?;
        let record = tier.count(tier.get(pace, &key).await).ok()?;
        let found =
            tier.count(tier::open(self.codec.read, core.common.terms(), &key, record)).ok()??;
        found.stale_until.is_none().then_some(found.value)
    }

    /// It is a run without a body, so that an invalidation that overtakes it keeps it from memory.
    pub async fn __prime(self, pace: Pace, value: V, tags: [String; 0]) -> Result<()> {
        if Tier::is_bypassed(self.keyed.core) {
            self.keyed.prime(value, tags);
            return Ok(());
        }
        let (codec, tier) = (self.codec, Tier::of(self.keyed.core));
        let Call::Miss(mut miss, _) = self.keyed.refresh_if(true) else {
            unreachable!("a refresh misses")
        };
        let key = codec.label(&mut miss);
        let Next::Run = miss.claim(pace, S::accepts, None) else { unreachable!("a refresh runs") };
        let standing = Standing::new(miss.core, codec, pace);
        Standing::leave_untimed(&mut miss);
        let (fresh, record) = standing.appraise(key.as_deref().unwrap_or_default(), value);
        // A value that has no record still removes the old one.
        let encoded = record.as_ref().map(drop).map_err(StoreError::clone);
        let replaced = async { tier.replace(pace, key?, record.ok().flatten()).await }.await;
        standing.complete(&mut miss, fresh, true);
        tier.count(replaced.and(encoded))
    }

    pub async fn __invalidate(self, pace: Pace) -> Result<bool> {
        if Tier::is_bypassed(self.keyed.core) {
            return Ok(self.keyed.invalidate());
        }
        let tier = Tier::of(self.keyed.core);
        let key = self.codec.encode(tier, &self.keyed.query.own());
        let stored = async { tier.replace(pace, key?, None).await }.await;
        let remembered = self.keyed.invalidate();
        Ok(tier.count(stored)? || remembered)
    }
}

impl AnyCache {
    #[doc(hidden)]
    pub async fn __clear(self, pace: Pace) -> Result<()> {
        if Tier::is_bypassed(&*self.0) {
            self.clear();
            return Ok(());
        }
        let tier = Tier::of(&*self.0);
        let cleared = async { tier.namespace()?.clear(pace).await }.await;
        self.clear();
        tier.count(cleared)
    }
}
