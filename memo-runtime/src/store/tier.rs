//! One function's part of a store: finding its records, and the right to write them.

use std::any::Any;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};

use once_cell::sync::{Lazy, OnceCell};

use super::contest::Contest;
use super::error::{Result, StoreError};
use super::format::Life;
use super::link::{Key, Lease, Link, Namespace, Released, Turn};
use super::{Record, Store, unix_time};
use crate::cache::{self, AnyCore, Mode, Terms};
use crate::clock::{NEVER, nanos};
use crate::control::registry::Shared;
use crate::front::CacheBuilder;
use crate::stats::Stats;
use crate::sync::AtomicU64;
use crate::trace;
use crate::wait::Pace;

/// What `store =` may name.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a store; name a `static` that holds a `Sqlite`, a `Redis` or your own `Store`",
    label = "not a store"
)]
pub trait Source {
    fn store(&'static self) -> &'static dyn Store;
}

#[diagnostic::do_not_recommend]
impl<S: Store> Source for S {
    fn store(&'static self) -> &'static dyn Store {
        self
    }
}

macro_rules! sources {
    ($([$($generics:tt)*] $holder:ty => $held:ident,)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> Source for $holder {
            fn store(&'static self) -> &'static dyn Store {
                $held::store(&**self)
            }
        }
    )*};
}

sources! {
    [S: Source] LazyLock<S> => S,
    [S: Source] Lazy<S> => S,
    [S: Source] Arc<S> => S,
}

#[diagnostic::do_not_recommend]
impl Source for Box<dyn Store> {
    fn store(&'static self) -> &'static dyn Store {
        &**self
    }
}

impl<K, V> CacheBuilder<K, V> {
    #[doc(hidden)]
    pub fn __store(mut self, source: &'static impl Source) -> Self {
        // Before `source` is touched, which may open a file or read an address.
        #[cfg(feature = "testing")]
        if crate::control::Sandbox::current().is_some() {
            return self;
        }
        self.config.tier = Some(Box::new(Tier {
            link: Link::to(source.store()),
            name: OnceCell::new(),
            namespace: OnceCell::new(),
            counts: Counts::default(),
        }));
        self.attach = Some(Tier::attach);
        self
    }

    #[doc(hidden)]
    pub fn __version(mut self, version: u64) -> Self {
        self.config.version = version;
        self
    }
}

pub(super) struct Tier {
    link: &'static Link,
    name: OnceCell<String>,
    /// An error if the function's name is taken.
    namespace: OnceCell<Result<&'static Namespace>>,
    pub counts: Counts,
}

#[derive(Default)]
pub(super) struct Counts {
    /// Runs that have not called the body. The core counts each as a miss when it is claimed.
    pub bodiless: AtomicU64,
    pub hits: AtomicU64,
    errors: AtomicU64,
}

impl cache::Tier for Tier {
    fn as_any(&self) -> &dyn Any {
        self
    }

    fn amend(&self, stats: &mut Stats) {
        stats.misses = stats.misses.saturating_sub(self.counts.bodiless.load(Relaxed));
        stats.hits += self.counts.hits.load(Relaxed);
        stats.store_errors = self.counts.errors.load(Relaxed);
    }
}

pub(super) type Read<V> = fn(&[u8], Vec<u8>) -> Result<Option<(V, Life)>>;

/// A value from a record, with its times on the cache's own clock.
pub(super) struct Found<V> {
    pub value: V,
    pub born: u64,
    /// When it expires, `idle` aside.
    pub limit: u64,
    /// If it is stale, when it stops being even that.
    pub stale_until: Option<u64>,
}

/// What the store says to a caller that has a run in its own process.
pub(super) enum Verdict<V> {
    /// The body need not run. `waited` says whether another process had to finish first.
    Answer { found: Found<V>, waited: bool },
    /// Without a `lease`, the store can be read and not written.
    Run { lease: Option<Lease>, stale: Option<Found<V>>, outdates: Outdates },
}

/// What a run's result makes obsolete, even if it is not to be kept itself.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Outdates {
    Nothing,
    /// It has expired.
    OwnRecord,
    /// The refresh was forced, so other processes may have a fresh value in memory too.
    AllVersions,
}

impl Outdates {
    fn of(mode: Mode, has_record: bool) -> Self {
        match mode {
            Mode::Refresh => Self::AllVersions,
            _ if has_record => Self::OwnRecord,
            _ => Self::Nothing,
        }
    }
}

/// Counts a write whose caller is cancelled, since nobody is left to hear whether it failed.
struct Unconfirmed<'a>(Option<&'a Tier>);

impl Drop for Unconfirmed<'_> {
    fn drop(&mut self) {
        if let Some(tier) = self.0 {
            let error = StoreError::new("the call was cancelled before its result was confirmed");
            _ = tier.count::<()>(Err(error));
        }
    }
}

impl Tier {
    /// Called once, before the cache's first use.
    fn attach(memory: Arc<Shared>) {
        let (this, common) = (Self::of(&*memory), memory.common());
        this.name.get_or_init(|| common.name().unwrap_or_default().to_owned());
        this.namespace.get_or_init(|| this.link.join(common.config.version, Arc::clone(&memory)));
    }

    pub fn of(cache: &dyn AnyCore) -> &Self {
        let tier = cache.common().config.tier.as_ref().and_then(|it| it.as_any().downcast_ref());
        tier.expect("the attribute gives a store to each function that asks one")
    }

    /// Whether the cache is an isolated test's, and so has no tier after all.
    #[inline]
    pub fn is_bypassed(cache: &dyn AnyCore) -> bool {
        cfg!(feature = "testing") && cache.common().config.tier.is_none()
    }

    /// Every failure of the store passes through here, once.
    pub fn count<T>(&self, result: Result<T>) -> Result<T> {
        result.inspect_err(|error: &StoreError| {
            self.counts.errors.fetch_add(1, Relaxed);
            trace::store_error(self.name(), error, !error.skipped);
        })
    }

    fn name(&self) -> Option<&str> {
        self.name.get().map(String::as_str)
    }

    pub fn namespace(&self) -> Result<&'static Namespace> {
        self.namespace.get().expect("attached before use").clone()
    }

    pub fn prefix(&self) -> Result<&[u8]> {
        Ok(&self.namespace()?.prefix)
    }

    pub async fn get(&self, pace: Pace, key: &Key) -> Result<Option<Vec<u8>>> {
        let namespace = self.namespace()?;
        match (pace == Pace::Blocking).then(|| namespace.try_get(key)).flatten() {
            Some(answer) => answer,
            None => namespace.get(pace, key)?.await,
        }
    }

    /// Removes or replaces a record, here and for other processes and versions.
    pub async fn replace(&self, pace: Pace, key: Key, record: Option<Record>) -> Result<bool> {
        self.namespace()?.replace(pace, key, record).await
    }

    /// Ends a lease with the `record` of its run. Returns whether the run's value is current.
    pub async fn commit(
        &self,
        pace: Pace,
        lease: Lease,
        record: Option<Record>,
        outdates: Outdates,
    ) -> bool {
        let (namespace, key, stores) = (lease.namespace, Arc::clone(&lease.key), record.is_some());
        let mut unconfirmed = Unconfirmed(stores.then_some(self));
        let released = match (record, outdates) {
            (Some(record), Outdates::AllVersions) => namespace.refresh(pace, lease, record).await,
            (record, _) => lease.release(record).await,
        };
        unconfirmed.0 = None;
        if let Ok(Released::Lost) = released {
            _ = self.count::<()>(Err(StoreError::new(
                "the lease lapsed or was evicted during the run",
            )));
        }
        // A lease that was taken away means an invalidation, or a later run.
        let current = self.count(released).map_or(true, |released| released == Released::Held);
        _ = self.count(match outdates {
            _ if stores || !current => Ok(()),
            Outdates::Nothing => Ok(()),
            Outdates::OwnRecord => namespace.remove(pace, key).await,
            Outdates::AllVersions => namespace.replace(pace, key, None).await.map(drop),
        });
        current
    }

    /// Finds a record or takes the lease, waiting meanwhile for other processes' runs.
    pub async fn consult<V>(
        &self,
        pace: Pace,
        key: &Key,
        mut contest: Contest,
        open: impl Fn(Option<Vec<u8>>) -> Result<Option<Found<V>>>,
    ) -> Result<Verdict<V>> {
        loop {
            match self.attempt(pace, key, &mut contest, &open).await {
                Some(verdict) => return verdict,
                None => Box::pin(contest.pause(pace)).await,
            }
        }
    }

    /// As [`Self::consult`], but returns `None` in place of waiting.
    pub async fn attempt<V>(
        &self,
        pace: Pace,
        key: &Key,
        contest: &mut Contest,
        open: &impl Fn(Option<Vec<u8>>) -> Result<Option<Found<V>>>,
    ) -> Option<Result<Verdict<V>>> {
        let (refreshes, waited) = (contest.mode == Mode::Refresh, contest.holder.is_some());
        let record = if refreshes { Ok(None) } else { self.get(pace, key).await };
        // A record that cannot be read is counted once.
        let opened = record.map(open).map(|it| if waited { it } else { self.count(it) });
        let verdict = match opened.map(|found| found.ok().flatten()) {
            Ok(Some(found @ Found { stale_until: None, .. })) => {
                Ok(Verdict::Answer { found, waited })
            }
            // Boxed, to keep the future of a hit in the store small.
            Ok(stale) => Ok(Box::pin(self.contend(pace, key, contest, open, stale)).await?),
            Err(error) => Err(error),
        };
        if let Some(trace) = contest.trace.take() {
            trace.end(matches!(verdict, Ok(Verdict::Answer { .. })));
        }
        Some(verdict)
    }

    /// Asks for the lease. Returns `None` if another run holds it, and has left no record.
    async fn contend<V>(
        &self,
        pace: Pace,
        key: &Key,
        contest: &mut Contest,
        open: &impl Fn(Option<Vec<u8>>) -> Result<Option<Found<V>>>,
        stale: Option<Found<V>>,
    ) -> Option<Verdict<V>> {
        let (mode, if_held, waited) = (contest.mode, contest.if_held(), contest.holder.is_some());
        let asked = async { self.namespace()?.lease(pace, key, if_held)?.await };
        let Ok((turn, record)) = self.count(asked.await) else {
            return Some(Verdict::Run { lease: None, stale, outdates: Outdates::of(mode, false) });
        };
        let outdates = Outdates::of(mode, record.is_some());
        let found = (mode != Mode::Refresh).then(|| open(record).ok()?).flatten();
        match (turn, found) {
            (Turn::Ours(lease), Some(found @ Found { stale_until: None, .. })) => {
                _ = self.count(lease.release(None).await);
                Some(Verdict::Answer { found, waited })
            }
            (Turn::Ours(lease), stale) => {
                Some(Verdict::Run { lease: Some(lease), stale, outdates })
            }
            (Turn::Theirs(_), Some(found)) => Some(Verdict::Answer { found, waited }),
            (Turn::Theirs(owner), None) => {
                contest.lose_to(owner, self.name());
                None
            }
        }
    }
}

/// The time on the cache's clock, then on the one that dates records. In this order, the gap
/// between the readings can only shorten a life.
pub(super) fn now(terms: Terms) -> (u64, u64) {
    let own = terms.clock.now();
    (own, if terms.clock.0.is_some() { own } else { nanos(unix_time()) })
}

/// The value in a record, unless it is past even being stale.
pub(super) fn open<V>(
    read: Read<V>,
    terms: Terms,
    key: &[u8],
    record: Option<Vec<u8>>,
) -> Result<Option<Found<V>>> {
    let Some((value, life)) = record.map_or(Ok(None), |record| read(key, record))? else {
        return Ok(None);
    };
    let (own, shared) = now(terms);
    // The writer's clock may be ahead of ours.
    let shared = shared.max(life.born);
    let local = |time: u64| {
        if time == NEVER { NEVER } else { own.saturating_add(time.saturating_sub(shared)) }
    };
    let expires = life.expires.min(life.born.saturating_add(terms.ttl));
    let deadline = expires.min(life.born.saturating_add(terms.idle));
    let end = deadline.saturating_add(terms.stale);
    Ok((shared < end).then(|| Found {
        value,
        born: own.saturating_sub(shared - life.born),
        limit: local(expires),
        stale_until: (deadline <= shared).then(|| local(end)),
    }))
}
