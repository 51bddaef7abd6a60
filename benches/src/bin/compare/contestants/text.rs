//! Bounded functions from `&str` to `Arc<str>`. Each returns a copy of its key.

use std::sync::LazyLock;

use cached::LruCache;
use cached::macros::cached;
use memo_runtime::memoize;
use quick_cache::Weighter;

use super::*;

type Text = Arc<str>;
pub type Echo = fn(&str) -> Text;

/// The length of every key, and so of every value.
const LENGTH: usize = 25;

fn copy(key: &str) -> Text {
    count_run();
    key.into()
}

/// Bounded by the number of entries. The contestants are those of [`bounded::evicting`].
pub fn counted() -> Field<Echo> {
    #[memoize(capacity = capacity())]
    fn memo(key: &str) -> Text {
        copy(key)
    }
    #[cached(
        ty = "LruCache<String, Text>",
        create = { LruCache::new(capacity()) },
        convert = { key.to_owned() },
        sync_lock = "mutex",
        sync_writes = "by_key"
    )]
    fn by_key(key: &str) -> Text {
        copy(key)
    }
    static QUICK: LazyLock<Quick<String, Text>> = LazyLock::new(quick);
    static SHARDS: LazyLock<Quick<String, Text>> = LazyLock::new(|| quick_with_shards(MANY_SHARDS));
    static MOKA: LazyLock<Moka<String, Text>> = LazyLock::new(|| moka(Some(capacity())));
    static UFO: LazyLock<TinyUfo<&str, Text>> =
        LazyLock::new(|| TinyUfo::new(capacity(), capacity()));
    static SCC: LazyLock<Scc<String, Text>> = LazyLock::new(scc);
    static FIXED: LazyLock<Fixed<String, Text>> = LazyLock::new(fixed);

    vec![
        ours(memo),
        peer("cached", by_key),
        peer("quick_cache/default", |key| through(&QUICK, key, || copy(key))),
        peer("quick_cache/shards", |key| through(&SHARDS, key, || copy(key))),
        peer("moka", |key| MOKA.get_with_by_ref(key, || copy(key))),
        peer("TinyUFO", |key| through_ufo(&*UFO, key, 1, || copy(key))),
        reference("scc", |key| through_scc(&SCC, key, || copy(key))),
        reference("fixed-cache", |key| FIXED.get_or_insert_with_ref(key, copy, str::to_owned)),
    ]
}

/// Bounded by the bytes of the values, with room for as many entries as [`counted`] has.
pub fn weighed() -> Field<Echo> {
    fn bytes() -> usize {
        LENGTH * capacity()
    }

    #[memoize(capacity = bytes(), weight = |text| text.len())]
    fn memo(key: &str) -> Text {
        copy(key)
    }

    #[derive(Clone)]
    struct Length;
    impl Weighter<String, Text> for Length {
        fn weight(&self, _: &String, text: &Text) -> u64 {
            text.len() as u64
        }
    }
    type Weighed = quick_cache::sync::Cache<String, Text, Length>;
    fn on_quick(cache: &Weighed, key: &str) -> Text {
        let Ok(text) = cache.get_or_insert_with(key, || Ok::<_, Infallible>(copy(key)));
        text
    }
    static QUICK: LazyLock<Weighed> =
        LazyLock::new(|| Weighed::with_weighter(capacity(), bytes() as u64, Length));
    static SHARDS: LazyLock<Weighed> = LazyLock::new(|| {
        let mut options = OptionsBuilder::new();
        options.estimated_items_capacity(capacity()).weight_capacity(bytes() as u64);
        let options = options.shards(MANY_SHARDS).build().expect("the options are complete");
        Weighed::with_options(options, Length, Default::default(), Default::default())
    });
    static MOKA: LazyLock<Moka<String, Text>> = LazyLock::new(|| {
        let builder = moka::sync::Cache::builder().max_capacity(bytes() as u64);
        let builder = builder.weigher(|_: &String, text: &Text| text.len() as u32);
        builder.build_with_hasher(RandomState::default())
    });
    static UFO: LazyLock<TinyUfo<&str, Text>> = LazyLock::new(|| TinyUfo::new(bytes(), capacity()));

    vec![
        ours(memo),
        peer("quick_cache/default", |key| on_quick(&QUICK, key)),
        peer("quick_cache/shards", |key| on_quick(&SHARDS, key)),
        peer("moka", |key| MOKA.get_with_by_ref(key, || copy(key))),
        peer("TinyUFO", |key| through_ufo(&*UFO, key, key.len() as u16, || copy(key))),
    ]
}
