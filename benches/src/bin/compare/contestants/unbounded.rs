//! Functions with no bound and no expiry. `quick_cache` must have a bound, and gets a roomy one.

use std::sync::LazyLock;

use cached::macros::{cached, concurrent_cached, once};
use foldhash::HashMapExt;
use memo_runtime::{Slot, memoize};

use super::*;

pub fn number() -> Field<Call> {
    #[memoize]
    fn memo(key: u64) -> u64 {
        body(key)
    }
    #[cached(sync_lock = "mutex")]
    fn mutex(key: u64) -> u64 {
        body(key)
    }
    #[cached(unsync_reads = true)]
    fn shared_reads(key: u64) -> u64 {
        body(key)
    }
    #[concurrent_cached]
    fn sharded(key: u64) -> u64 {
        body(key)
    }
    #[concurrent_cached(shards = 64)]
    fn more_shards(key: u64) -> u64 {
        body(key)
    }
    #[::memoize::memoize(SharedCache, CustomHasher: foldhash::HashMap)]
    fn memoized(key: u64) -> u64 {
        body(key)
    }
    static MOKA: LazyLock<Moka<u64, u64>> = LazyLock::new(|| moka(None));

    let mut field: Field<Call> = vec![
        ours(memo),
        peer("cached/mutex", mutex),
        peer("cached/unsync_reads", shared_reads),
        peer("concurrent_cached/default", sharded),
        peer("concurrent_cached/shards", more_shards),
        peer("memoize", memoized),
        peer("moka", |key| MOKA.get_with(key, || body(key))),
    ];
    field.extend(bounded::quick_caches());
    field
}

/// The key of 25 bytes that stands for a number.
pub fn text_key(number: u64) -> String {
    format!("customer:{number:016x}")
}

/// The number that ends a [`text_key`].
pub fn suffix(text: &str) -> u64 {
    let digits = text.rsplit(':').next().unwrap_or_default();
    u64::from_str_radix(digits, 16).expect("a key ends in a number")
}

/// The attributes of `cached` and `memoize` look up by owned key, so their hits allocate.
pub fn text() -> Field<fn(&str) -> u64> {
    #[memoize]
    fn memo(key: &str) -> u64 {
        body(suffix(key))
    }
    #[cached(key = "String", convert = { key.to_owned() }, sync_lock = "mutex")]
    fn mutex(key: &str) -> u64 {
        body(suffix(key))
    }
    #[cached(key = "String", convert = { key.to_owned() }, unsync_reads = true)]
    fn shared_reads(key: &str) -> u64 {
        body(suffix(key))
    }
    #[concurrent_cached(key = "String", convert = { key.to_owned() }, shards = 64)]
    fn sharded(key: &str) -> u64 {
        body(suffix(key))
    }
    #[::memoize::memoize(SharedCache, CustomHasher: foldhash::HashMap)]
    fn memoized(key: String) -> u64 {
        body(suffix(&key))
    }
    thread_local!(static MAP: BareMap<String> = const { BareMap::new() });
    static QUICK: LazyLock<Quick<String, u64>> = LazyLock::new(quick);
    static SHARDS: LazyLock<Quick<String, u64>> = LazyLock::new(|| quick_with_shards(MANY_SHARDS));
    static MOKA: LazyLock<Moka<String, u64>> = LazyLock::new(|| moka(None));

    vec![
        ours(memo),
        peer("cached/mutex", mutex),
        peer("cached/unsync_reads", shared_reads),
        peer("concurrent_cached", sharded),
        peer("memoize", |key| memoized(key.to_owned())),
        peer("quick_cache/default", |key| through(&QUICK, key, || body(suffix(key)))),
        peer("quick_cache/shards", |key| through(&SHARDS, key, || body(suffix(key)))),
        peer("moka", |key| MOKA.get_with_by_ref(key, || body(suffix(key)))),
        reference(LIMIT, |key| bare(&MAP, key, || body(suffix(key)))),
    ]
}

/// Functions that return the value for key 0.
pub fn no_argument() -> Field<fn() -> u64> {
    #[memoize]
    fn memo() -> u64 {
        body(0)
    }
    #[once]
    fn single() -> u64 {
        body(0)
    }
    #[cached(sync_lock = "mutex")]
    fn mutex() -> u64 {
        body(0)
    }
    #[cached(unsync_reads = true)]
    fn shared_reads() -> u64 {
        body(0)
    }
    #[concurrent_cached]
    fn sharded() -> u64 {
        body(0)
    }
    #[::memoize::memoize(SharedCache, CustomHasher: foldhash::HashMap)]
    fn memoized() -> u64 {
        body(0)
    }
    thread_local!(static MAP: BareMap<()> = const { BareMap::new() });
    static QUICK: LazyLock<Quick<(), u64>> = LazyLock::new(quick);
    static MOKA: LazyLock<Moka<(), u64>> = LazyLock::new(|| moka(None));

    vec![
        ours(memo),
        peer("cached/once", single),
        peer("cached/mutex", mutex),
        peer("cached/unsync_reads", shared_reads),
        peer("concurrent_cached", sharded),
        peer("memoize", memoized),
        peer("quick_cache", || through(&QUICK, &(), || body(0))),
        peer("moka", || MOKA.get_with((), || body(0))),
        reference(LIMIT, || bare(&MAP, &(), || body(0))),
    ]
}

struct Owner {
    slot: Slot<u64>,
    once: OnceLock<u64>,
}

impl Owner {
    #[memoize(cache = self.slot)]
    fn memo(&self) -> u64 {
        body(0)
    }
}

/// Each call leaks a boxed instance whose only field is a `Slot` that it has used.
pub fn instances() -> Field<fn() -> u64> {
    struct Instance(Slot<u64>);
    impl Instance {
        #[memoize(cache = self.0)]
        fn memo(&self) -> u64 {
            body(0)
        }
    }
    fn leak<T>(instance: T) -> &'static T {
        std::hint::black_box(Box::leak(Box::new(instance)))
    }

    vec![
        ours(|| leak(Instance(Slot::new())).memo()),
        reference("OnceLock", || *leak(OnceLock::new()).get_or_init(|| body(0))),
    ]
}

/// Methods that keep the value for key 0 in a field. Only a `Slot` can be cleared while shared.
pub fn field() -> Field<fn() -> u64> {
    static OWNER: Owner = Owner { slot: Slot::new(), once: OnceLock::new() };

    vec![ours(|| OWNER.memo()), peer("OnceLock", || *OWNER.once.get_or_init(|| body(0)))]
}
