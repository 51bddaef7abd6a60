//! The memoized functions that compete, grouped by signature and options.
//!
//! All contestants in a group have the same body and are called through the same type of function
//! pointer, so they pay the same overhead. If no single configuration of a peer is always its best,
//! several configurations compete.

pub mod bounded;
pub mod everyday;
pub mod expiring;
pub mod incremental;
pub mod recursive;
pub mod sized;
pub mod text;
pub mod tracked;
pub mod unbounded;

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::convert::Infallible;
use std::hash::Hash;
use std::sync::{Arc, OnceLock};
use std::thread::LocalKey;

use foldhash::fast::{FixedState, RandomState};
use memo_benches::table::Role;
use quick_cache::{OptionsBuilder, UnitWeighter};
use tinyufo::TinyUfo;

pub const OURS: &str = "memo-runtime";

/// The signature of most contestants.
pub type Call = fn(u64) -> u64;

/// The contestants that compete in one case. They all have the signature `F`.
pub type Field<F> = Vec<Contestant<F>>;

#[derive(Clone, Copy)]
pub struct Contestant<F> {
    pub name: &'static str,
    pub role: Role,
    pub call: F,
}

pub fn ours<F>(call: F) -> Contestant<F> {
    Contestant { name: OURS, role: Role::Ours, call }
}

pub fn peer<F>(name: &'static str, call: F) -> Contestant<F> {
    Contestant { name, role: Role::Peer, call }
}

pub fn reference<F>(name: &'static str, call: F) -> Contestant<F> {
    Contestant { name, role: Role::Reference, call }
}

static CAPACITY: OnceLock<usize> = OnceLock::new();

/// Sets the capacity of this process's caches, before the first call to any of them.
pub fn set_capacity(capacity: usize) {
    CAPACITY.set(capacity).expect("a process takes one sample");
}

fn capacity() -> usize {
    *CAPACITY.get().expect("the case sets a capacity")
}

thread_local! {
    static RUNS: Cell<u64> = const { Cell::new(0) };
}

/// Returns how often a body has run on this thread, and resets that count to zero.
pub fn take_runs() -> u64 {
    RUNS.take()
}

/// What a contestant returns for a key.
pub trait Value: 'static {
    fn of(key: u64) -> Self;
    fn answers(&self, key: u64) -> bool;
}

impl Value for u64 {
    fn of(key: u64) -> Self {
        !key
    }

    fn answers(&self, key: u64) -> bool {
        *self == !key
    }
}

impl Value for Arc<str> {
    fn of(key: u64) -> Self {
        spell(key)
    }

    fn answers(&self, key: u64) -> bool {
        spells(self, key)
    }
}

impl Value for Arc<String> {
    fn of(key: u64) -> Self {
        Arc::new(spell(key))
    }

    fn answers(&self, key: u64) -> bool {
        spells(self, key)
    }
}

/// The key as 16 letters.
fn spell<T: for<'a> From<&'a str>>(key: u64) -> T {
    let digits: [u8; 16] = std::array::from_fn(|place| letter(key >> (4 * place)));
    str::from_utf8(&digits).expect("letters are UTF-8").into()
}

fn spells(text: &str, key: u64) -> bool {
    matches!(text.as_bytes(), [first, .., last] if [*first, *last] == [key, key >> 60].map(letter))
}

fn letter(bits: u64) -> u8 {
    b'a' + (bits & 15) as u8
}

/// The work that is memoized. It is next to nothing, so that a miss shows the cache's own cost.
fn body<V: Value>(key: u64) -> V {
    count_run();
    V::of(key)
}

/// Never inlined, or the compiler would inline it for some contestants and not for others.
#[inline(never)]
fn count_run() {
    RUNS.set(RUNS.get() + 1);
}

/// The `memoize` peer with the given options and capacity. It takes a capacity only as a literal,
/// so there is a function for each that a case uses.
macro_rules! sized_memoize {
    ($capacity:expr, $options:tt, $($size:tt)|*) => {
        match $capacity {
            $($size => sized_memoize!(@function $size, $options),)*
            other => panic!("no `memoize` function has capacity {other}"),
        }
    };
    (@function $size:tt, ($($option:tt)*)) => {{
        #[::memoize::memoize(Capacity: $size, $($option)*)]
        fn memoized(key: u64) -> u64 {
            body(key)
        }
        peer::<Call>("memoize", memoized)
    }};
}
use sized_memoize;

/// More shards than the peers choose on a small machine. With their default, two threads often
/// contend for the same shard.
const MANY_SHARDS: usize = 64;

type Quick<K, V> = quick_cache::sync::Cache<K, V>;

fn quick<K: Hash + Eq, V: Clone>() -> Quick<K, V> {
    Quick::new(capacity())
}

fn quick_with_shards<K: Hash + Eq, V: Clone>(shards: usize) -> Quick<K, V> {
    let mut options = OptionsBuilder::new();
    options.estimated_items_capacity(capacity()).weight_capacity(capacity() as u64).shards(shards);
    let options = options.build().expect("the options are complete");
    Quick::with_options(options, UnitWeighter, Default::default(), Default::default())
}

#[inline(always)]
fn through<Q, V: Clone>(cache: &Quick<Q::Owned, V>, key: &Q, run: impl FnOnce() -> V) -> V
where
    Q: Hash + Eq + ToOwned<Owned: Hash + Eq> + ?Sized,
{
    let Ok(value) = cache.get_or_insert_with(key, || Ok::<_, Infallible>(run()));
    value
}

/// `moka` hashes with SipHash unless it is given something faster.
type Moka<K, V> = moka::sync::Cache<K, V, RandomState>;

fn moka<K, V>(capacity: Option<usize>) -> Moka<K, V>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    let builder = moka::sync::Cache::builder();
    let builder = match capacity {
        Some(capacity) => builder.max_capacity(capacity as u64),
        None => builder,
    };
    builder.build_with_hasher(RandomState::default())
}

/// `TinyUFO` does not share runs, and tells keys apart by their 64-bit hashes alone.
#[inline(always)]
fn through_ufo<K, V>(cache: &TinyUfo<K, V>, key: K, weight: u16, run: impl FnOnce() -> V) -> V
where
    K: Hash,
    V: Clone + Send + Sync + 'static,
{
    cache.get(&key).unwrap_or_else(|| {
        let value = run();
        cache.put(key, value.clone(), weight);
        value
    })
}

/// `scc`'s cache does not share runs, and rounds its capacity up to a power of two.
type Scc<K, V> = scc::HashCache<K, V, RandomState>;

fn scc<K: Hash + Eq, V>() -> Scc<K, V> {
    Scc::with_capacity_and_hasher(capacity(), capacity(), RandomState::default())
}

#[inline(always)]
fn through_scc<Q, V: Clone>(cache: &Scc<Q::Owned, V>, key: &Q, run: impl FnOnce() -> V) -> V
where
    Q: Hash + Eq + ToOwned<Owned: Hash + Eq> + ?Sized,
{
    // `read_sync` would not count as a use of the entry.
    if let Some(entry) = cache.get_sync(key) {
        return entry.get().clone();
    }
    let value = run();
    _ = cache.put_sync(key.to_owned(), value.clone());
    value
}

/// `fixed-cache` does not share runs, and has no policy: each key has one place that it can take.
type Fixed<K, V> = fixed_cache::Cache<K, V, RandomState>;

fn fixed<K: Hash + Eq, V>() -> Fixed<K, V> {
    Fixed::new(capacity().next_power_of_two(), RandomState::default())
}

/// Takes `moka` out of a case that fills a very large cache, where it would take longer than all the
/// others together.
pub fn without_moka<F>(mut field: Field<F>) -> Field<F> {
    field.retain(|contestant| contestant.name != "moka");
    field
}

const LIMIT: &str = "thread-local map";

/// A map for each thread, with no sharing, bound, expiry or statistics. It shows the limit of how
/// fast a cache could be.
struct BareMap<K>(RefCell<HashMap<K, u64, FixedState>>);

impl<K: Hash + Eq> BareMap<K> {
    const fn new() -> Self {
        Self(RefCell::new(HashMap::with_hasher(FixedState::with_seed(0))))
    }
}

#[inline(always)]
fn bare<Q>(map: &'static LocalKey<BareMap<Q::Owned>>, key: &Q, run: impl FnOnce() -> u64) -> u64
where
    Q: Hash + Eq + ToOwned<Owned: Hash + Eq> + ?Sized,
{
    #[cold]
    #[inline(never)]
    fn out_of_line(miss: impl FnOnce() -> u64) -> u64 {
        miss()
    }

    map.with(|BareMap(map)| {
        let hit = map.borrow().get(key).copied();
        hit.unwrap_or_else(|| {
            out_of_line(|| {
                let value = run();
                map.borrow_mut().insert(key.to_owned(), value);
                value
            })
        })
    })
}

/// Adds a [`BareMap`] to `field`, as a reference that does not compete.
pub fn with_limit(mut field: Field<Call>) -> Field<Call> {
    thread_local!(static MAP: BareMap<u64> = const { BareMap::new() });
    field.push(reference(LIMIT, |key| bare(&MAP, &key, || body(key))));
    field
}
