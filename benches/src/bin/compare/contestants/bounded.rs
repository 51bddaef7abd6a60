//! Functions with a capacity.

use std::sync::LazyLock;

use cached::macros::{cached, concurrent_cached};
use cached::{Cached, LruCache, ShardedLruCache};
use memo_runtime::memoize;

use super::*;

#[memoize(capacity = capacity())]
fn memo(key: u64) -> u64 {
    body(key)
}

fn lru<V>() -> LruCache<u64, V> {
    LruCache::new(capacity())
}

#[cached(ty = "LruCache<u64, u64>", create = { lru() }, sync_lock = "mutex")]
fn mutex(key: u64) -> u64 {
    body(key)
}

#[cached(ty = "LruCache<u64, u64>", create = { lru() }, sync_lock = "mutex", sync_writes = "by_key")]
fn by_key(key: u64) -> u64 {
    body(key)
}

static QUICK: LazyLock<Quick<u64, u64>> = LazyLock::new(quick);
static SHARDS: LazyLock<Quick<u64, u64>> = LazyLock::new(|| quick_with_shards(MANY_SHARDS));
static MOKA: LazyLock<Moka<u64, u64>> = LazyLock::new(|| moka(Some(capacity())));

fn on_quick(key: u64) -> u64 {
    through(&QUICK, &key, || body(key))
}

fn on_shards(key: u64) -> u64 {
    through(&SHARDS, &key, || body(key))
}

fn on_moka(key: u64) -> u64 {
    MOKA.get_with(key, || body(key))
}

fn on_ufo(key: u64) -> u64 {
    static UFO: LazyLock<TinyUfo<u64, u64>> =
        LazyLock::new(|| TinyUfo::new(capacity(), capacity()));
    through_ufo(&UFO, key, 1, || body(key))
}

pub fn quick_caches() -> [Contestant<Call>; 2] {
    [peer("quick_cache/default", on_quick), peer("quick_cache/shards", on_shards)]
}

/// Every peer, whether or not it shares runs, for a case whose capacity is `size`.
pub fn all(size: usize) -> Field<Call> {
    // The attribute's `max_size` takes only a literal, so these functions name the store that
    // `max_size` would select. A function that names its store has to return a `Result`.
    #[concurrent_cached(ty = "ShardedLruCache<u64, u64>", create = { ShardedLruCache::new(capacity()) })]
    fn sharded(key: u64) -> Result<u64, Infallible> {
        Ok(body(key))
    }
    fn store() -> ShardedLruCache<u64, u64> {
        let builder = ShardedLruCache::builder().max_size(capacity()).shards(MANY_SHARDS);
        builder.build().expect("the options are complete")
    }
    #[concurrent_cached(ty = "ShardedLruCache<u64, u64>", create = { store() })]
    fn more_shards(key: u64) -> Result<u64, Infallible> {
        Ok(body(key))
    }

    let mut field: Field<Call> = vec![
        ours(memo),
        peer("cached", mutex),
        peer("concurrent_cached/default", |key| sharded(key).unwrap()),
        peer("concurrent_cached/shards", |key| more_shards(key).unwrap()),
        sized_memoize!(size, (SharedCache), 4096 | 100_000 | 1_000_000),
        peer("moka", on_moka),
        peer("TinyUFO", on_ufo),
    ];
    field.extend(quick_caches());
    field
}

/// The peers whose concurrent callers share one run, as ours do.
pub fn sharing() -> Field<Call> {
    let mut field: Field<Call> = vec![ours(memo), peer("cached", by_key), peer("moka", on_moka)];
    field.extend(quick_caches());
    field
}

/// [`sharing`] and `TinyUFO`, with two much simpler caches as limits that do not compete.
pub fn evicting() -> Field<Call> {
    static SCC: LazyLock<Scc<u64, u64>> = LazyLock::new(scc);
    static FIXED: LazyLock<Fixed<u64, u64>> = LazyLock::new(fixed);

    let mut field = sharing();
    field.push(peer("TinyUFO", on_ufo));
    field.push(reference("scc", |key| through_scc(&SCC, &key, || body(key))));
    field.push(reference("fixed-cache", |key| FIXED.get_or_insert_with(key, |&key| body(key))));
    field
}

/// One contestant for each eviction policy. `cached` and `memoize` are both an exact LRU.
pub fn policies() -> Field<Call> {
    // `quick_cache` hits more often this way than through `get_or_insert_with`.
    fn get_then_insert(key: u64) -> u64 {
        QUICK.get(&key).unwrap_or_else(|| {
            let value = body(key);
            QUICK.insert(key, value);
            value
        })
    }

    vec![
        ours(memo),
        peer("LRU", mutex),
        peer("quick_cache", get_then_insert),
        peer("moka", on_moka),
        peer("TinyUFO", on_ufo),
    ]
}

/// Like [`sharing`], each with the function that invalidates a key.
pub fn invalidating() -> Field<(Call, fn(u64))> {
    #[memoize(handle, capacity = capacity())]
    fn handled(key: u64) -> u64 {
        body(key)
    }

    vec![
        ours((handled, |key| _ = handled::invalidate(key))),
        peer("cached", (by_key, |key| _ = BY_KEY.lock().cache_remove(&key))),
        peer("quick_cache/default", (on_quick, |key| _ = QUICK.remove(&key))),
        peer("quick_cache/shards", (on_shards, |key| _ = SHARDS.remove(&key))),
        peer("moka", (on_moka, |key| MOKA.invalidate(&key))),
    ]
}

type Text = Arc<str>;

/// Like [`sharing`], with `Arc<str>` values.
pub fn counted_values() -> Field<fn(u64) -> Text> {
    #[memoize(capacity = capacity())]
    fn memo(key: u64) -> Arc<str> {
        body(key)
    }
    #[cached(ty = "LruCache<u64, Text>", create = { lru() }, sync_lock = "mutex", sync_writes = "by_key")]
    fn by_key(key: u64) -> Text {
        body(key)
    }
    static QUICK: LazyLock<Quick<u64, Text>> = LazyLock::new(quick);
    static SHARDS: LazyLock<Quick<u64, Text>> = LazyLock::new(|| quick_with_shards(MANY_SHARDS));
    static MOKA: LazyLock<Moka<u64, Text>> = LazyLock::new(|| moka(Some(capacity())));

    vec![
        ours(memo),
        peer("cached", by_key),
        peer("quick_cache/default", |key| through(&QUICK, &key, || body(key))),
        peer("quick_cache/shards", |key| through(&SHARDS, &key, || body(key))),
        peer("moka", |key| MOKA.get_with(key, || body(key))),
    ]
}
