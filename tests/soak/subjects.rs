//! The caches and functions under load, behind one interface.

use std::hash::Hash;
use std::sync::Mutex;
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
    fn call(&self, call: &Call) -> Answer;
    fn call_async<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Answer>;
    fn insert(&self, key: u64, stamp: Stamp);
    fn invalidate(&self, key: u64);
    fn expire(&self, key: u64);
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

type Memoized<K, V> = fn(&Cache<K, V>, K, &Call) -> Result<V, Failed>;

/// Threads and tasks share its runs, through its methods and through a memoized function.
struct Owned<K, V> {
    cache: Cache<K, V>,
    function: Memoized<K, V>,
}

impl<K: Key, V: Value> Subject for Owned<K, V> {
    fn call(&self, call: &Call) -> Answer {
        let (cache, key) = (&self.cache, K::of(call.key));
        let value = match fastrand::u8(..4) {
            0 => cache.try_get_or_insert_with(&key, || call.body().map(V::new)),
            _ => (self.function)(cache, key, call),
        };
        value.map(|value| value.stamp())
    }

    fn call_async<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Answer> {
        Box::pin(async {
            let body = || async { call.body_async().await.map(V::new) };
            Ok(self.cache.try_get_or_insert_with_async(&K::of(call.key), body).await?.stamp())
        })
    }

    fn insert(&self, key: u64, stamp: Stamp) {
        self.cache.insert(K::of(key), V::new(stamp));
    }

    fn invalidate(&self, key: u64) {
        self.cache.invalidate(&K::of(key));
    }

    fn expire(&self, key: u64) {
        self.cache.expire(&K::of(key));
    }

    fn invalidate_group(&self, group: u64) {
        self.cache.invalidate_if(|key, _| key.number() % GROUPS == group);
    }

    fn any(&self) -> AnyCache {
        memo_runtime::caches().into_iter().find(|any| any.name() == self.cache.name()).unwrap()
    }
}

/// Its function is not generic, so that the expansion sees all that is true of the types.
macro_rules! cache {
    ($name:ident, $key:ty => $value:ty, $capacity:expr, [$($option:ident = $given:expr),*]) => {{
        #[memoize(cache = cache, skip(cache, call))]
        fn $name(cache: &Cache<$key, $value>, _key: $key, call: &Call) -> Result<$value, Failed> {
            call.body().map(Value::new)
        }

        let builder = Cache::builder().name(stringify!($name))$(.$option($given))*;
        let cache = Option::into_iter($capacity).fold(builder, CacheBuilder::capacity).build();
        Target::new::<$value>(Box::new(Owned { cache, function: $name }), $capacity)
    }};
}

/// A function, whose errors reach all who wait. Its groups are tags.
macro_rules! function {
    ($name:ident, $key:ty => $value:ty, $capacity:expr, [$($options:tt)*] $(, $async:ident)?) => {{
        fn tag(key: u64) -> String {
            format!("{} {}", stringify!($name), key % GROUPS)
        }

        #[memoize(handle, skip(call), tags = [tag(key.number())], $($options)*)]
        $($async)? fn $name(key: $key, call: &Call) -> Result<$value, Failed> {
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

            fn expire(&self, key: u64) {
                $name::expire(Key::of(key));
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
        fn call(&self, call: &Call) -> Answer {
            $name(Key::of(call.key), call).map(|value| value.stamp())
        }

        fn call_async<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Answer> {
            Box::pin(async { self.call(call) })
        }
    };
    (@calls $name:ident async) => {
        fn call(&self, call: &Call) -> Answer {
            block_on(self.call_async(call))
        }

        fn call_async<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Answer> {
            $name(Key::of(call.key), call).map(|value| Ok(value?.stamp())).boxed()
        }
    };
}

/// A tracked function that is never invalidated itself: writers change only what it was made from.
/// Small caches lie between the two, so that most of its chains lead through evicted entries.
mod tracked {
    use super::*;

    fn tag(key: u64) -> String {
        format!("tracked {}", key % GROUPS)
    }

    #[memoize(handle, capacity = 16, tags = [tag(key)])]
    fn input(key: u64) {}

    #[memoize(track, capacity = 16)]
    fn middle(key: u64) {
        input(key);
    }

    #[memoize(track, handle, skip(call), capacity = 64)]
    async fn top(key: u64, call: &Call) -> Result<Counted, Failed> {
        middle(key);
        call.body_async().await.map(Value::new)
    }

    pub struct Chain;

    impl Subject for Chain {
        function!(@calls top async);

        fn insert(&self, key: u64, _: Stamp) {
            input::prime(key, ());
        }

        fn invalidate(&self, key: u64) {
            input::invalidate(key);
        }

        fn expire(&self, key: u64) {
            input::expire(key);
        }

        fn invalidate_group(&self, group: u64) {
            invalidate_tag(&tag(group));
        }

        fn any(&self) -> AnyCache {
            top::cache()
        }
    }
}

/// The refreshes that have not started. Any caller takes one now and then.
static JOBS: Mutex<Vec<Box<dyn FnOnce() + Send>>> = Mutex::new(Vec::new());

/// Runs a job, or seldom drops it. Returns false if there is none.
pub fn end_a_job() -> bool {
    let mut jobs = JOBS.lock().unwrap();
    let job = jobs.pop();
    jobs.shrink_to_fit();
    drop(jobs);
    job.map(|job| (fastrand::u8(..8) != 0).then(job)).is_some()
}

/// An error that reaches no waiter, so that a batch fails only by a run of its own.
struct Unshared;

#[memoize(
    batch = keys, in_order, handle, skip(call), tags = [Batches::tag(keys)],
    capacity = 64, ttl = TTL, stale = TTL, jitter = TTL,
)]
async fn batches(keys: &[u64], call: &Call) -> Result<Vec<Counted>, Unshared> {
    let stamps = call.batch_body(keys).await.map_err(|Failed| Unshared)?;
    Ok(stamps.into_iter().map(Counted::new).collect())
}

struct Batches;

impl Batches {
    fn tag(key: u64) -> String {
        format!("batches {}", key % GROUPS)
    }
}

impl Subject for Batches {
    fn call(&self, call: &Call) -> Answer {
        block_on(self.call_async(call))
    }

    fn call_async<'a>(&'a self, call: &'a Call) -> BoxFuture<'a, Answer> {
        Box::pin(async {
            let others @ [a, b, c] = &call.companions();
            let keys = [a.key, b.key, c.key, call.key];
            let values = batches(&keys, call).await.map_err(|Unshared| Failed)?;
            others
                .iter()
                .zip(&values)
                .for_each(|(other, value)| other.check(Ok(Ok(value.stamp()))));
            Ok(values[3].stamp())
        })
    }

    fn insert(&self, key: u64, stamp: Stamp) {
        batches::prime(key, Counted::new(stamp));
    }

    fn invalidate(&self, key: u64) {
        batches::invalidate(key);
    }

    fn expire(&self, key: u64) {
        batches::expire(key);
    }

    fn invalidate_group(&self, group: u64) {
        invalidate_tag(&Self::tag(group));
    }

    fn any(&self) -> AnyCache {
        batches::cache()
    }
}

/// Each call gives its entry a lifetime of its own, which may be zero.
fn own_lifetimes() -> Target {
    #[memoize(cache = cache, skip(cache, call), ttl = TTL * (key % 3) as u32)]
    fn function(cache: &Cache<u64, Counted>, key: u64, call: &Call) -> Result<Counted, Failed> {
        call.body().map(Value::new)
    }

    let cache = Cache::builder().name("own_lifetimes").ttl(2 * TTL).build();
    Target::new::<Counted>(Box::new(Owned { cache, function }), None)
}

pub fn all() -> Vec<Target> {
    vec![
        cache!(plain, u64 => u64, None, []),
        cache!(plain_small, u64 => (u64, u64, u64), Some(8), []),
        cache!(plain_sharded, u64 => [u64; 4], Some(512), [ttl = HOUR]).without_bulk_writes(),
        cache!(plain_brief, u64 => u64, None, [ttl = TTL])
            .with_endless_keys()
            .without_bulk_writes(),
        cache!(large_lru, u64 => [u64; 9], Some(50), [policy = Policy::Lru]),
        cache!(drop_unbounded, String => Counted, None, []),
        cache!(drop_small, u64 => Counted, Some(8), []),
        cache!(drop_sharded, String => Counted, Some(512), []).without_bulk_writes(),
        cache!(drop_stale, u64 => Counted, Some(100), [
            idle = TTL, stale = TTL, wait = TTL / 50, policy = Policy::Cost,
            weight = |value: &Counted| 1 + value.stamp().version as usize % 3,
            on_evict = |_: &u64, value: &Counted, _| _ = value.stamp()
        ])
        .with_stale(),
        function!(plain_function, u64 => u64, None, []),
        function!(plain_bounded, u64 => u64, Some(64), [capacity = 64, ttl = HOUR]),
        function!(plain_async, u64 => (u64, u64, u64), Some(64), [capacity = 64, ttl = HOUR], async),
        function!(text_function, String => u64, Some(64), [capacity = 64]).without_bulk_writes(),
        function!(drop_async, String => Counted, None, [ttl = TTL], async).with_endless_keys(),
        function!(held_back, u64 => u64, None, [ttl = TTL, jitter = TTL, retry_after = TTL], async)
            .with_endless_keys(),
        function!(in_background, String => Counted, Some(64), [
            capacity = 64, ttl = TTL / 10, stale = TTL / 2, retry_after = TTL / 10,
            background = |job| JOBS.lock().unwrap().push(job)
        ])
        .with_stale(),
        function!(rejecting, u64 => u64, Some(64), [capacity = 64, valid_if = |_| fastrand::u8(..4) != 0]),
        function!(rejecting_async, String => Counted, Some(64), [
            capacity = 64, ttl = TTL, stale = TTL, valid_if = |value| value.stamp().version % 4 != 0 || fastrand::bool(),
            clone_error = |&error| error, stale_if = |_| fastrand::bool()
        ], async)
        .with_stale(),
        own_lifetimes().with_endless_keys(),
        Target::new::<Counted>(Box::new(Batches), Some(64)).with_batches().with_stale(),
        Target::new::<Counted>(Box::new(tracked::Chain), Some(64)),
    ]
}

/// Its values must go when their thread ends.
#[memoize(local, capacity = 4)]
pub fn per_thread(subject: u64) -> Counted {
    Counted::new(Stamp { subject, version: 0 })
}
