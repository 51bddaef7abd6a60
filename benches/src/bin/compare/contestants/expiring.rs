//! Functions with a time to live. `quick_cache` has none, so it stores a deadline with each value.

use std::pin::pin;
use std::sync::LazyLock;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use cached::macros::{cached, concurrent_cached};
use cached::{LruTtlCache, ShardedLruTtlCache, TtlSortedCache};
use memo_runtime::memoize;

use super::*;

static TTL: OnceLock<Duration> = OnceLock::new();

/// Shortens the time to live from an hour, before the first call.
pub fn set_ttl(ttl: Duration) {
    TTL.set(ttl).expect("a process takes one sample");
}

fn ttl() -> Duration {
    TTL.get().copied().unwrap_or(Duration::from_secs(3600))
}

type Dated = Quick<u64, (u64, Instant)>;
static QUICK: LazyLock<Dated> = LazyLock::new(quick);
static SHARDS: LazyLock<Dated> = LazyLock::new(|| quick_with_shards(MANY_SHARDS));

#[inline(always)]
fn on_quick(cache: &Dated, key: u64) -> u64 {
    loop {
        match through(cache, &key, || (body(key), Instant::now() + ttl())) {
            (value, deadline) if Instant::now() < deadline => return value,
            _ => cache.remove(&key),
        };
    }
}

/// Functions with a capacity as well, for a case whose capacity is `size`.
pub fn bounded(size: usize) -> Field<Call> {
    #[memoize(capacity = capacity(), ttl = ttl())]
    fn memo(key: u64) -> u64 {
        body(key)
    }
    #[cached(ty = "LruTtlCache<u64, u64>", create = { LruTtlCache::new(capacity(), ttl()) }, sync_lock = "mutex")]
    fn mutex(key: u64) -> u64 {
        body(key)
    }
    fn sorted() -> TtlSortedCache<u64, u64> {
        let builder = TtlSortedCache::builder().max_size(capacity()).ttl(ttl());
        builder.build().expect("the options are complete")
    }
    #[cached(ty = "TtlSortedCache<u64, u64>", create = { sorted() }, unsync_reads = true)]
    fn shared_reads(key: u64) -> u64 {
        body(key)
    }
    fn store() -> ShardedLruTtlCache<u64, u64> {
        let builder = ShardedLruTtlCache::builder().max_size(capacity()).ttl(ttl());
        builder.shards(MANY_SHARDS).build().expect("the options are complete")
    }
    #[concurrent_cached(ty = "ShardedLruTtlCache<u64, u64>", create = { store() })]
    fn sharded(key: u64) -> Result<u64, Infallible> {
        Ok(body(key))
    }
    static MOKA: LazyLock<Moka<u64, u64>> = LazyLock::new(|| {
        let builder = moka::sync::Cache::builder().max_capacity(capacity() as u64);
        builder.time_to_live(ttl()).build_with_hasher(RandomState::default())
    });

    vec![
        ours(memo),
        peer("cached/mutex", mutex),
        peer("cached/unsync_reads", shared_reads),
        peer("concurrent_cached", |key| sharded(key).unwrap()),
        sized_memoize!(size, (SharedCache, TimeToLive: ttl()), 4096 | 10_000 | 2_000_000),
        peer("quick_cache/default", |key| on_quick(&QUICK, key)),
        peer("quick_cache/shards", |key| on_quick(&SHARDS, key)),
        peer("moka", |key| MOKA.get_with(key, || body(key))),
    ]
}

/// Polls without ever parking, so that no executor's cost is counted.
#[inline(always)]
fn finish(future: impl Future<Output = u64>) -> u64 {
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(value) => return value,
            Poll::Pending => std::hint::spin_loop(),
        }
    }
}

/// Async functions with no capacity. `memoize` has no async form.
pub fn asynchronous() -> Field<Call> {
    #[memoize(ttl = "1h")]
    async fn memo(key: u64) -> u64 {
        body(key)
    }
    #[cached(ttl_secs = 3600, sync_lock = "mutex")]
    async fn mutex(key: u64) -> u64 {
        body(key)
    }
    #[cached(ty = "TtlSortedCache<u64, u64>", create = { TtlSortedCache::new(ttl()) }, unsync_reads = true)]
    async fn shared_reads(key: u64) -> u64 {
        body(key)
    }
    #[concurrent_cached(ttl_secs = 3600, shards = 64)]
    async fn sharded(key: u64) -> u64 {
        body(key)
    }
    async fn on_quick(cache: &Dated, key: u64) -> u64 {
        loop {
            let run = async { Ok::<_, Infallible>((body(key), Instant::now() + ttl())) };
            match cache.get_or_insert_async(&key, run).await {
                Ok((value, deadline)) if Instant::now() < deadline => return value,
                _ => cache.remove(&key),
            };
        }
    }
    static MOKA: LazyLock<moka::future::Cache<u64, u64, RandomState>> = LazyLock::new(|| {
        let builder = moka::future::Cache::builder().time_to_live(ttl());
        builder.build_with_hasher(RandomState::default())
    });

    vec![
        ours(|key| finish(memo(key))),
        peer("cached/mutex", |key| finish(mutex(key))),
        peer("cached/unsync_reads", |key| finish(shared_reads(key))),
        peer("concurrent_cached", |key| finish(sharded(key))),
        peer("quick_cache/default", |key| finish(on_quick(&QUICK, key))),
        peer("quick_cache/shards", |key| finish(on_quick(&SHARDS, key))),
        peer("moka", |key| finish(MOKA.get_with(key, async { body(key) }))),
    ]
}
