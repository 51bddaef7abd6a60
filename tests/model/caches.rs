//! `Cache` under random mixes of options, for each kind of key and value.

use fastrand::Rng;
use futures::executor::block_on;
use memo_runtime::{Cache, Stats, memoize};

use crate::control;
use crate::items::{Align16, Align32, Align256, Colliding, Item, Key, Value};
use crate::options::Options;
use crate::subject::{Body, Control, Failed, Form, GROUPS, Listed, Subject, Traits};
use crate::trial::{self, Trial};
use support::effort;

const STEPS: u64 = 400;

/// A memoized function of a cache, a key, whether to refresh, and a body.
type Attribute<K, V> = fn(&Cache<K, V>, &K, bool, Body<'_>) -> Result<V, Failed>;

struct Owned<K, V> {
    cache: Cache<K, V>,
    attribute: Attribute<K, V>,
    /// Whether to find victims with `invalidate_if`, which sees the table, or with `get`, which
    /// sees what callers see.
    lists: bool,
}

impl<K: Item, V: Item> Subject for Owned<K, V> {
    fn traits(&self) -> Traits {
        Traits::of::<K, V>(true)
    }

    fn call(&self, key: u64, form: Form, body: Body<'_>) -> Result<u64, Failed> {
        let (cache, key) = (&self.cache, &K::new(key));
        let value = match form {
            Form::Plain => cache.get_or_insert_with(key, || V::new(body().unwrap())),
            Form::Async => {
                block_on(cache.get_or_insert_with_async(key, || async { V::new(body().unwrap()) }))
            }
            Form::Try => cache.try_get_or_insert_with(key, || body().map(V::new))?,
            Form::TryAsync => {
                block_on(cache.try_get_or_insert_with_async(key, || async { body().map(V::new) }))?
            }
            Form::Attribute | Form::Refresh => {
                (self.attribute)(cache, key, form == Form::Refresh, body)?
            }
        };
        Ok(value.number())
    }

    fn look(&self, key: u64) -> Option<u64> {
        self.cache.get(&K::new(key)).map(|value| value.number())
    }

    fn insert(&self, key: u64, value: u64) {
        self.cache.insert(K::new(key), V::new(value));
    }

    fn invalidate(&self, key: u64) -> bool {
        self.cache.invalidate(&K::new(key))
    }

    fn expire(&self, key: u64) -> bool {
        self.cache.expire(&K::new(key))
    }

    fn invalidate_group(&self, group: u64) -> bool {
        self.cache.invalidate_if(|key, _| key.number() % GROUPS == group);
        true
    }

    fn keys(&self) -> Option<Vec<u64>> {
        self.lists.then(|| {
            let mut keys = Vec::new();
            self.cache.invalidate_if(|key, _| {
                keys.push(key.number());
                false
            });
            keys
        })
    }

    fn listing(&self) -> Option<Vec<Listed>> {
        let entries = self.cache.entries().into_iter();
        Some(
            entries
                .map(|it| (it.key.number(), it.value.number(), Some((it.age, it.expires_in))))
                .collect(),
        )
    }

    fn control(&self, control: Control) {
        control!(self.cache, control);
    }

    fn stats(&self) -> Stats {
        self.cache.stats()
    }
}

/// Each round has two new caches, which are likely to lie where those of the round before did.
fn run_rounds<K: Item, V: Item>(rounds: u64, attribute: Attribute<K, V>) {
    let types = std::any::type_name::<(K, V)>();
    let first_seed = types.bytes().map(u64::from).sum::<u64>() << 32;
    for seed in first_seed..first_seed + rounds * effort() {
        let rng = &mut Rng::with_seed(seed);
        let trials = [(); 2].map(|()| {
            let options = Options::random(rng);
            // A `get` overlooks stale entries, and being a use would spoil the order of uses.
            let lists = rng.bool()
                || !options.stale.is_zero()
                || options.policy == memo_runtime::Policy::Lru;
            let subject = Box::new(Owned { cache: options.build(), attribute, lists });
            Trial::new(format!("a cache of {types}, seed {seed},"), subject, options, rng)
        });
        trial::run(trials.into(), STEPS, true, rng);
    }
}

/// The function is not generic, so that its expansion sees all that is true of the types.
macro_rules! follow_the_model {
    ($key:ty, $value:ty, $rounds:expr) => {{
        #[memoize(cache = cache, skip(cache, refresh, body), refresh_if = refresh)]
        fn attribute(
            cache: &Cache<$key, $value>,
            _key: &$key,
            refresh: bool,
            body: Body<'_>,
        ) -> Result<$value, Failed> {
            body().map(Item::new)
        }
        run_rounds($rounds, attribute);
    }};
}

#[test]
fn plain_keys_and_values() {
    follow_the_model!(u64, u64, 40);
}

#[test]
fn keys_and_values_with_drop() {
    follow_the_model!(Key<u64>, Value<u64>, 25);
    follow_the_model!(Key<String>, Value<String>, 5);
}

#[test]
fn only_one_of_the_two_with_drop() {
    follow_the_model!(u64, Value<u64>, 8);
    follow_the_model!(Key<u64>, u64, 8);
}

#[test]
fn keys_whose_hashes_collide() {
    follow_the_model!(Colliding, u64, 8);
}

#[test]
fn odd_sizes_and_padding() {
    follow_the_model!([u8; 3], (u8, u64), 5);
    follow_the_model!((u8, u64), [u8; 3], 5);
}

#[test]
fn large_keys_and_values() {
    follow_the_model!([u64; 4], [u64; 4], 5);
    follow_the_model!(u64, [u64; 5], 5);
    follow_the_model!(Key<[u64; 5]>, Value<[u64; 40]>, 5);
}

#[test]
fn zero_sized_keys_and_values() {
    follow_the_model!((), u64, 5);
    follow_the_model!(u64, (), 5);
    follow_the_model!(Key<()>, Value<()>, 5);
}

#[test]
fn strictly_aligned_keys_and_values() {
    follow_the_model!([u8; 3], Align16<u64>, 5);
    follow_the_model!(Align32<u64>, Align256<()>, 5);
    follow_the_model!(Align16<Key<u64>>, Align256<Value<u64>>, 5);
}
