//! The caches and functions under load, behind one interface.

use std::hash::Hash;
use std::time::Duration;

use futures::FutureExt;
use futures::executor::block_on;
use futures::future::BoxFuture;
use memo_runtime::{AnyCache, Cache, CacheBuilder, Policy, invalidate_tag, memoize};

use crate::target::{Call, Failed, GROUPS, Target};
use crate::values::{Counted, Stamp, Value};

pub const TTL: Duration = Duration::from_millis(5);
const HOUR: Duration = Duration::from_secs(3600);

pub type Answer = Result<Stamp, Failed>;

pub trait Subject: Send + Sync {
    fn call(&self, call: &Call<'_>) -> Answer;
    fn call_async<'a>(&'a self, call: &'a Call<'_>) -> BoxFuture<'a, Answer>;
    fn insert(&self, key: u64, stamp: Stamp);
    fn invalidate(&self, key: u64);
    fn invalidate_group(&self, group: u64);
    fn any(&self) -> AnyCache;
}

trait Key: Clone + Hash + Eq + Send + Sync + 'static {
    fn of(number: u64) -> Self;
    fn number(&self) -> u64;
}

impl Key for u64 {
    fn of(number: u64) -> Self {
        number
    }

    fn number(&self) -> u64 {
        *self
    }
}

impl Key for String {
    fn of(number: u64) -> Self {
        number.to_string()
    }

    fn number(&self) -> u64 {
        self.parse().unwrap()
    }
}

/// Threads and tasks share its runs, and its errors are not shared.
impl<K: Key, V: Value> Subject for Cache<K, V> {
    fn call(&self, call: &Call<'_>) -> Answer {
        let value = self.try_get_or_insert_with(&K::of(call.key), || call.body().map(V::new));
        value.map(|value| value.stamp())
    }

    fn call_async<'a>(&'a self, call: &'a Call<'_>) -> BoxFuture<'a, Answer> {
        Box::pin(async {
            let body = || async { call.body_async().await.map(V::new) };
            Ok(self.try_get_or_insert_with_async(&K::of(call.key), body).await?.stamp())
        })
    }

    fn insert(&self, key: u64, stamp: Stamp) {
        Cache::insert(self, K::of(key), V::new(stamp));
    }

    fn invalidate(&self, key: u64) {
        Cache::invalidate(self, &K::of(key));
    }

    fn invalidate_group(&self, group: u64) {
        self.invalidate_if(|key, _| key.number() % GROUPS == group);
    }

    fn any(&self) -> AnyCache {
        memo_runtime::caches().into_iter().find(|cache| cache.name() == self.name()).unwrap()
    }
}

fn cache<K: Key, V: Value>(
    name: &str,
    capacity: Option<usize>,
    options: fn(CacheBuilder<K, V>) -> CacheBuilder<K, V>,
) -> Target {
    let builder = capacity.into_iter().fold(options(Cache::builder()), CacheBuilder::capacity);
    Target::new::<V>(Box::new(builder.name(name).build()), capacity)
}

/// A function, whose errors reach all who wait. Its groups are tags.
macro_rules! function {
    ($name:ident, $key:ty => $value:ty, $capacity:expr, [$($options:tt)*] $(, $async:ident)?) => {{
        fn tag(key: u64) -> String {
            format!("{} {}", stringify!($name), key % GROUPS)
        }

        #[memoize(handle, skip(call), tags = [tag(key.number())], $($options)*)]
        $($async)? fn $name(key: $key, call: &Call<'_>) -> Result<$value, Failed> {
            assert_eq!(key.number(), call.key);
            function!(@body call $($async)?).map(Value::new)
        }

        struct Function;

        impl Subject for Function {
            function!(@calls $name $($async)?);

            fn insert(&self, key: u64, stamp: Stamp) {
                $name::prime(Key::of(key), Value::new(stamp));
            }

            fn invalidate(&self, key: u64) {
                $name::invalidate(Key::of(key));
            }

            fn invalidate_group(&self, group: u64) {
                invalidate_tag(&tag(group));
            }

            fn any(&self) -> AnyCache {
                $name::cache()
            }
        }

        Target::new::<$value>(Box::new(Function), $capacity)
    }};
    (@body $call:ident) => { $call.body() };
    (@body $call:ident async) => { $call.body_async().await };
    (@calls $name:ident) => {
        fn call(&self, call: &Call<'_>) -> Answer {
            $name(Key::of(call.key), call).map(|value| value.stamp())
        }

        fn call_async<'a>(&'a self, call: &'a Call<'_>) -> BoxFuture<'a, Answer> {
            Box::pin(async { self.call(call) })
        }
    };
    (@calls $name:ident async) => {
        fn call(&self, call: &Call<'_>) -> Answer {
            block_on(self.call_async(call))
        }

        fn call_async<'a>(&'a self, call: &'a Call<'_>) -> BoxFuture<'a, Answer> {
            $name(Key::of(call.key), call).map(|value| Ok(value?.stamp())).boxed()
        }
    };
}

pub fn all() -> Vec<Target> {
    vec![
        cache::<u64, u64>("plain", None, |cache| cache),
        cache::<u64, [u64; 2]>("plain_small", Some(8), |cache| cache),
        cache::<u64, [u64; 4]>("plain_sharded", Some(512), |cache| cache.ttl(HOUR))
            .without_bulk_writes(),
        cache::<u64, u64>("plain_brief", None, |cache| cache.ttl(TTL))
            .with_endless_keys()
            .without_bulk_writes(),
        cache::<u64, [u64; 9]>("boxed_lru", Some(50), |cache| cache.policy(Policy::Lru)),
        cache::<String, Counted>("drop", None, |cache| cache),
        cache::<u64, Counted>("drop_small", Some(8), |cache| cache),
        cache::<String, Counted>("drop_sharded", Some(512), |cache| cache).without_bulk_writes(),
        cache::<u64, Counted>("drop_stale", Some(100), |cache| {
            let weight = |value: &Counted| 1 + value.stamp().version as usize % 3;
            let cache = cache.idle(TTL).stale(TTL).wait(TTL / 50).policy(Policy::Cost);
            cache.weight(weight).on_evict(|_, value, _| _ = value.stamp())
        }),
        function!(plain_function, u64 => u64, None, []),
        function!(plain_bounded, u64 => u64, Some(64), [capacity = 64, ttl = HOUR]),
        function!(plain_async, u64 => [u64; 3], Some(64), [capacity = 64, ttl = HOUR], async),
        function!(text_function, String => u64, Some(64), [capacity = 64]).without_bulk_writes(),
        function!(drop_async, String => Counted, None, [ttl = TTL], async).with_endless_keys(),
    ]
}

/// Its values must go when their thread ends.
#[memoize(local, capacity = 4)]
pub fn per_thread(subject: u64) -> Counted {
    Counted::new(Stamp { subject, version: 0 })
}
