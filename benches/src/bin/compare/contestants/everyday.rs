//! Functions of the kinds that programs often have. Most take text, and return a shared value or an
//! error.
//!
//! A peer enters only where it has the option, and keeps its default locks and shards. The
//! attributes of `cached` and `memoize` look up by owned key, so their hits on text allocate.

use std::hash::RandomState as SipHash;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use cached::UnboundCache;
use cached::macros::{cached, concurrent_cached};
use memo_runtime::{Cache, memoize};
use moka::policy::EvictionPolicy;
use quick_cache::Weighter;

use super::unbounded::suffix;
use super::*;
use crate::sizes::ROOMY;

/// The error that a [`Fetch`] could return.
#[derive(Clone, Debug)]
pub struct Unavailable;

pub type Page = Arc<String>;
pub type Fetch = fn(&str) -> Result<Page, Unavailable>;

const HOUR: Duration = Duration::from_secs(3600);

fn fetch(key: &str) -> Result<Page, Unavailable> {
    Ok(body(suffix(key)))
}

fn moka_builder() -> moka::sync::CacheBuilder<String, Page, moka::sync::Cache<String, Page>> {
    moka::sync::Cache::builder()
}

#[inline(always)]
fn on_moka<S>(cache: &moka::sync::Cache<String, Page, S>, key: &str) -> Result<Page, Unavailable>
where
    S: std::hash::BuildHasher + Clone + Send + Sync + 'static,
{
    cache.try_get_with_by_ref(key, || fetch(key)).map_err(Arc::unwrap_or_clone)
}

/// With no option. `quick_cache` must have a bound, and gets the case's capacity.
pub fn plain() -> Field<Fetch> {
    #[memoize]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[cached(key = "String", convert = { key.to_owned() })]
    fn locked(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[concurrent_cached(key = "String", convert = { key.to_owned() })]
    fn sharded(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[::memoize::memoize(SharedCache)]
    fn memoized(key: String) -> Result<Page, Unavailable> {
        fetch(&key)
    }
    static QUICK: LazyLock<Quick<String, Page>> = LazyLock::new(quick);
    static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| moka(None));

    vec![
        ours(memo),
        peer("cached", locked),
        peer("concurrent_cached", sharded),
        peer("memoize", |key| memoized(key.to_owned())),
        peer("quick_cache", |key| QUICK.get_or_insert_with(key, || fetch(key))),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// With a time to live. `quick_cache` has none, so it stores a deadline with each value.
pub fn ttl() -> Field<Fetch> {
    #[memoize(ttl = "1h")]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[cached(ttl_secs = 3600, key = "String", convert = { key.to_owned() })]
    fn locked(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[concurrent_cached(ttl_secs = 3600, key = "String", convert = { key.to_owned() })]
    fn sharded(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[::memoize::memoize(SharedCache, TimeToLive: HOUR)]
    fn memoized(key: String) -> Result<Page, Unavailable> {
        fetch(&key)
    }
    fn on_quick(key: &str) -> Result<Page, Unavailable> {
        static QUICK: LazyLock<Quick<String, (Page, Instant)>> = LazyLock::new(quick);
        loop {
            match QUICK.get_or_insert_with(key, || Ok((fetch(key)?, Instant::now() + HOUR)))? {
                (page, deadline) if Instant::now() < deadline => return Ok(page),
                _ => QUICK.remove(key),
            };
        }
    }
    static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| {
        moka_builder().time_to_live(HOUR).build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("cached", locked),
        peer("concurrent_cached", sharded),
        peer("memoize", |key| memoized(key.to_owned())),
        peer("quick_cache", on_quick),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// Evicting the least recently used of 4,096, which the peers' attributes take only as a literal.
pub fn lru() -> Field<Fetch> {
    #[memoize(capacity = 4096, policy = lru)]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[cached(max_size = 4096, key = "String", convert = { key.to_owned() })]
    fn locked(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[concurrent_cached(max_size = 4096, key = "String", convert = { key.to_owned() })]
    fn sharded(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[::memoize::memoize(SharedCache, Capacity: 4096)]
    fn memoized(key: String) -> Result<Page, Unavailable> {
        fetch(&key)
    }
    static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| {
        let builder = moka_builder().max_capacity(4096).eviction_policy(EvictionPolicy::lru());
        builder.build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("cached", locked),
        peer("concurrent_cached", sharded),
        peer("memoize", |key| memoized(key.to_owned())),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// Expiring after the last use.
pub fn idle() -> Field<Fetch> {
    #[memoize(idle = "1h")]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[cached(ttl_secs = 3600, refresh = true, key = "String", convert = { key.to_owned() })]
    fn locked(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[concurrent_cached(ttl_secs = 3600, refresh = true, key = "String", convert = { key.to_owned() })]
    fn sharded(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| {
        moka_builder().time_to_idle(HOUR).build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("cached", locked),
        peer("concurrent_cached", sharded),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// Bounding the bytes of the values.
pub fn weight() -> Field<Fetch> {
    const BYTES: usize = 16 * ROOMY;

    #[memoize(capacity = BYTES, weight = |page| page.len())]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[derive(Clone)]
    struct Length;
    impl Weighter<String, Page> for Length {
        fn weight(&self, _: &String, page: &Page) -> u64 {
            page.len() as u64
        }
    }
    static QUICK: LazyLock<quick_cache::sync::Cache<String, Page, Length>> =
        LazyLock::new(|| quick_cache::sync::Cache::with_weighter(ROOMY, BYTES as u64, Length));
    static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| {
        let builder = moka_builder().max_capacity(BYTES as u64);
        builder.weigher(|_, page| page.len() as u32).build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("quick_cache", |key| QUICK.get_or_insert_with(key, || fetch(key))),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// Hashing with the standard library's SipHash, as for keys from untrusted input.
pub fn hasher() -> Field<Fetch> {
    #[memoize(hasher = SipHash::new())]
    fn memo(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    fn store() -> UnboundCache<String, Page, SipHash> {
        UnboundCache::builder().hasher(SipHash::new()).build().expect("the options are complete")
    }
    #[cached(ty = "UnboundCache<String, Page, SipHash>", create = { store() }, convert = { key.to_owned() })]
    fn locked(key: &str) -> Result<Page, Unavailable> {
        fetch(key)
    }
    #[::memoize::memoize(SharedCache)]
    fn memoized(key: String) -> Result<Page, Unavailable> {
        fetch(&key)
    }
    type Hashed = quick_cache::sync::Cache<String, Page, UnitWeighter, SipHash>;
    static QUICK: LazyLock<Hashed> = LazyLock::new(|| {
        Hashed::with(ROOMY, ROOMY as u64, UnitWeighter, SipHash::new(), Default::default())
    });
    static MOKA: LazyLock<moka::sync::Cache<String, Page>> =
        LazyLock::new(|| moka_builder().build());

    vec![
        ours(memo),
        peer("cached", locked),
        peer("memoize", |key| memoized(key.to_owned())),
        peer("quick_cache", |key| QUICK.get_or_insert_with(key, || fetch(key))),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

static OWNED: LazyLock<Cache<String, Page>> =
    LazyLock::new(|| Cache::builder().capacity(capacity()).build());
static QUICK: LazyLock<Quick<String, Page>> = LazyLock::new(quick);
static MOKA: LazyLock<Moka<String, Page>> = LazyLock::new(|| moka(Some(capacity())));

/// A bounded cache without an attribute, through the method that computes what is missing.
pub fn get_or_insert() -> Field<Fetch> {
    vec![
        ours(|key| OWNED.try_get_or_insert_with(key, || fetch(key))),
        peer("quick_cache", |key| QUICK.get_or_insert_with(key, || fetch(key))),
        peer("moka", |key| on_moka(&MOKA, key)),
    ]
}

/// From a number to a number, with no option.
pub fn numbers() -> Field<Call> {
    #[memoize]
    fn memo(key: u64) -> u64 {
        body(key)
    }
    #[cached]
    fn locked(key: u64) -> u64 {
        body(key)
    }
    #[concurrent_cached]
    fn sharded(key: u64) -> u64 {
        body(key)
    }
    #[::memoize::memoize(SharedCache)]
    fn memoized(key: u64) -> u64 {
        body(key)
    }
    static QUICK: LazyLock<Quick<u64, u64>> = LazyLock::new(quick);
    static MOKA: LazyLock<Moka<u64, u64>> = LazyLock::new(|| moka(None));

    vec![
        ours(memo),
        peer("cached", locked),
        peer("concurrent_cached", sharded),
        peer("memoize", memoized),
        peer("quick_cache", |key| through(&QUICK, &key, || body(key))),
        peer("moka", |key| MOKA.get_with(key, || body(key))),
    ]
}

/// Like [`numbers`], with a cache for each thread. That is the default of the `memoize` crate.
pub fn local() -> Field<Call> {
    #[memoize(local)]
    fn memo(key: u64) -> u64 {
        body(key)
    }
    #[::memoize::memoize]
    fn memoized(key: u64) -> u64 {
        body(key)
    }

    vec![ours(memo), peer("memoize", memoized)]
}
