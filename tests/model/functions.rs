//! Memoized functions, through their handles. Their options are fixed, so each has one long trial.

use std::convert::identity;
use std::time::Duration;

use fastrand::Rng;
use futures::executor::block_on;
use memo_runtime::{ManualClock, Policy, Stats, invalidate_tag, memoize};

use crate::control;
use crate::items::{Align256, Item, Key, Value};
use crate::options::{AGES, Options, TICK, lifetime, listener, wanted, weight};
use crate::subject::{Body, Control, Failed, Form, GROUPS, Subject, Traits};
use crate::trial::{self, Trial};
use support::effort;

const STEPS: u64 = 1500;

fn key_for<K: Item>(number: u64) -> K {
    K::new(number)
}

/// Tells the model of an option, as it is written in the attribute.
macro_rules! note {
    ($options:ident, last) => {
        ($options.capacity, $options.policy) = (Some(1), Policy::Adaptive)
    };
    ($options:ident, stale = $value:expr) => {
        $options.stale = $value
    };
    ($options:ident, policy = $value:expr) => {
        $options.policy = $value
    };
    ($options:ident, $name:ident = $value:expr) => {
        $options.$name = Noted::note(&$options.$name, $value)
    };
}

/// A field of [`Options`], which holds either an option's value or whether it is there.
trait Noted<T> {
    fn note(&self, value: T) -> Self;
}

impl<T> Noted<T> for Option<T> {
    fn note(&self, value: T) -> Self {
        Some(value)
    }
}

impl<T> Noted<T> for bool {
    fn note(&self, _: T) -> Self {
        true
    }
}

/// A trial of a new function of `$key: Argument`, whose result `$finish` waits for.
macro_rules! function {
    (
        $rng:ident, $finish:ident, $($async:ident)? ($key:ident),
        [$($name:ident $(= $value:expr)?),*] $(, $tags:ident = $tag:ident)?
    ) => {{
        #[memoize(handle, skip(body), $($name $(= $value)?,)* $($tags = [$tag($key.to_owned())])?)]
        $($async)? fn function($key: &Argument, body: Body<'_>) -> Result<V, Failed> {
            _ = $key;
            body().map(V::new)
        }

        struct Function;

        impl Subject for Function {
            fn traits(&self) -> Traits {
                Traits::of::<K, V>(false)
            }

            fn call(&self, key: u64, form: Form, body: Body<'_>) -> Result<u64, Failed> {
                let value = match form {
                    Form::Refresh => $finish(function::refresh(&key_for::<K>(key), body)),
                    _ => $finish(function(&key_for::<K>(key), body)),
                };
                value.map(|value| value.number())
            }

            fn look(&self, key: u64) -> Option<u64> {
                function::peek(&key_for::<K>(key)).map(|value| value.number())
            }

            fn insert(&self, key: u64, value: u64) {
                function::prime(&key_for::<K>(key), V::new(value));
            }

            fn invalidate(&self, key: u64) -> bool {
                function::invalidate(&key_for::<K>(key))
            }

            fn expire(&self, key: u64) -> bool {
                function::expire(&key_for::<K>(key))
            }

            fn invalidate_group(&self, _group: u64) -> bool {
                let tags: &[String] = &[$($tag(key_for::<K>(_group)))?];
                tags.first().inspect(|tag| invalidate_tag(tag)).is_some()
            }

            fn keys(&self) -> Option<Vec<u64>> {
                None
            }

            fn control(&self, control: Control) {
                control!(function::cache(), control);
            }

            fn stats(&self) -> Stats {
                function::stats()
            }
        }

        let _options = &mut Options::default();
        $(note!(_options, $name $(= $value)?);)*
        let name = format!("a function in {}", module_path!());
        Trial::new(name, Box::new(Function), *_options, $rng)
    }};
}

/// A test of functions from a borrowed `$argument`, which is stored as `$key`, to `$value`.
macro_rules! follow_the_model {
    ($($test:ident: $argument:ty, $key:ty => $value:ty;)*) => {$(
        mod $test {
            use super::*;

            type Argument = $argument;
            type K = $key;
            type V = $value;

            static CLOCKS: [ManualClock; 5] = [const { ManualClock::new() }; 5];
            const SECOND: Duration = TICK.saturating_mul(10);

            fn tag(key: K) -> String {
                format!("{} {}", module_path!(), key.number() % GROUPS)
            }

            #[test]
            fn follow_the_model() {
                let rng = &mut Rng::with_seed(module_path!().len() as u64);
                let trials = vec![
                    function!(rng, identity, (key), []),
                    function!(rng, identity, (key), [capacity = 12]),
                    function!(rng, identity, (key), [capacity = 12, ttl = AGES], tags = tag),
                    function!(rng, identity, (key), [last]),
                    function!(rng, identity, (key), [capacity = 30, ttl = SECOND, clock = &CLOCKS[0]]),
                    function!(rng, block_on, async (key), [ttl = SECOND, clock = &CLOCKS[1]]),
                    function!(rng, identity, (key), [
                        capacity = 20, weight = weight::<V>, policy = Policy::Lru, idle = SECOND,
                        clock = &CLOCKS[2]
                    ]),
                    function!(rng, identity, (key), [
                        expires = lifetime::<V>, cache_if = wanted::<V>, clock = &CLOCKS[3]
                    ]),
                    function!(rng, block_on, async (key), [
                        capacity = 9, ttl = SECOND, stale = SECOND, on_evict = listener::<K, V>,
                        clock = &CLOCKS[4]
                    ]),
                ];
                trial::run(trials, STEPS * effort(), false, rng);
            }
        }
    )*};
}

follow_the_model! {
    plain: u64, u64 => u64;
    with_drop: Key<u64>, Key<u64> => Value<u64>;
    borrowed_text: str, String => u64;
    zero_sized_key: (), () => (u8, u64);
    large_and_aligned: [u64; 5], [u64; 5] => Align256<Value<u64>>;
}
