//! A stored record comes back exactly, and a damaged one causes no panic and no large allocation.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::Duration;

use fastrand::Rng;
use memo_runtime::memoize;
use memo_runtime::store::{Record, Store, StoreError};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use crate::{fuzz, mutate, pick};

type Result<T> = std::result::Result<T, StoreError>;

/// Where the checksum ends, and where the value begins.
const SEAL: usize = 9;
const HEADER: usize = 33;
/// No record here is near this size.
const LARGE: usize = 1 << 20;

struct Watching;

#[global_allocator]
static ALLOCATOR: Watching = Watching;

thread_local! {
    static LARGEST: Cell<usize> = const { Cell::new(0) };
}

// SAFETY: every request is passed to `System` unchanged.
unsafe impl GlobalAlloc for Watching {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        LARGEST.set(LARGEST.get().max(layout.size()));
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        unsafe { System.dealloc(pointer, layout) }
    }
}

/// Holds the key and record last written, where the test can change them.
struct Tray {
    held: Mutex<(Vec<u8>, Vec<u8>)>,
    notice: Mutex<Option<Vec<u8>>>,
}

impl Tray {
    const fn new() -> Self {
        Self { held: Mutex::new((Vec::new(), Vec::new())), notice: Mutex::new(None) }
    }

    fn record(&self) -> Vec<u8> {
        self.held.lock().unwrap().1.clone()
    }

    fn put(&self, record: &[u8]) {
        self.held.lock().unwrap().1 = record.to_vec();
    }

    /// Makes the checksum right, so that the bytes reach the decoder.
    fn seal(&self) {
        let (key, record) = &mut *self.held.lock().unwrap();
        let checksum = xxh3_64_with_seed(&record[SEAL..], xxh3_64(key));
        record[1..SEAL].copy_from_slice(&checksum.to_le_bytes());
    }
}

impl Store for Tray {
    fn get(&self, _: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(Some(self.record()))
    }

    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>>> {
        Some(self.get(key))
    }

    fn lease(&self, _: &[u8], _: Option<u64>, _: u64, _: Duration) -> Result<Option<u64>> {
        unreachable!("no body runs")
    }

    fn release(&self, _: &[u8], _: u64, _: Option<&Record>) -> Result<bool> {
        unreachable!("no body runs")
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        *self.held.lock().unwrap() = (key.to_vec(), record.unwrap().bytes.clone());
        Ok(true)
    }

    fn clear(&self, _: &[u8], _: Option<&str>) -> Result<Option<String>> {
        unreachable!("nothing is cleared")
    }

    fn announce(&self, notice: &[u8]) -> Result<()> {
        *self.notice.lock().unwrap() = Some(notice.to_vec());
        Ok(())
    }

    fn notices(&self, _: &[u8]) -> Result<Vec<Vec<u8>>> {
        Ok(self.notice.lock().unwrap().iter().cloned().collect())
    }

    /// A busy machine must not look like a store that is down.
    fn timeout(&self) -> Duration {
        Duration::from_secs(30)
    }
}

/// Has every shape of serde's that a derive writes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
enum Tree {
    Leaf,
    Unit(()),
    Numbers(u8, i16, u64, i128, u128),
    Real(f32, f64),
    Text { letter: char, text: String, flag: bool },
    Bytes(std::ffi::CString),
    Packed(Vec<u8>),
    Maybe(Option<Option<Box<Tree>>>),
    List(Vec<Tree>),
    Map(BTreeMap<(i8, String), Tree>),
    Json(Value),
}

fn text(rng: &mut Rng) -> String {
    (0..rng.u8(..5)).map(|_| pick(rng, &['a', '1', ')', '>', 's', 'é', '\u{10ffff}'])).collect()
}

fn few<T, C: FromIterator<T>>(rng: &mut Rng, mut make: impl FnMut(&mut Rng) -> T) -> C {
    (0..rng.u8(..4)).map(|_| make(rng)).collect()
}

fn json(rng: &mut Rng, depth: u8) -> Value {
    match rng.u8(..if depth == 0 { 5 } else { 8 }) {
        0 => Value::Null,
        1 => rng.bool().into(),
        2 => (rng.i64(..) >> rng.u32(..64)).into(),
        3 => rng.f64().into(),
        4 => text(rng).into(),
        5 => Value::Object(few(rng, |rng| (text(rng), json(rng, depth - 1)))),
        _ => Value::Array(few(rng, |rng| json(rng, depth - 1))),
    }
}

fn tree(rng: &mut Rng, depth: u8) -> Tree {
    let inner = |rng: &mut Rng| tree(rng, depth - 1);
    match rng.u8(..if depth == 0 { 6 } else { 13 }) {
        0 => Tree::Leaf,
        1 => Tree::Unit(()),
        2 => Tree::Numbers(rng.u8(..), rng.i16(..), rng.u64(..), rng.i128(..), rng.u128(..)),
        3 => Tree::Real(rng.f32() - 0.5, 1.0 / rng.f64()),
        4 => Tree::Text { letter: rng.char(..), text: text(rng), flag: rng.bool() },
        5 if rng.bool() => Tree::Packed(few(rng, |rng| rng.u8(..))),
        5 => Tree::Bytes(std::ffi::CString::new(few::<u8, Vec<u8>>(rng, |r| r.u8(1..))).unwrap()),
        6 => Tree::Maybe(rng.bool().then(|| rng.bool().then(|| Box::new(inner(rng))))),
        7..9 => Tree::List(few(rng, inner)),
        9 => Tree::Map(few(rng, |rng| ((rng.i8(..), text(rng)), inner(rng)))),
        _ => Tree::Json(json(rng, depth)),
    }
}

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    if rng.u8(..8) != 0 {
        return mutate(rng, bytes, b"0123456789-bhilwBHILWtcfdsvxyunoe()<>@\0\xc3\xff");
    }
    // Long runs make huge lengths and deep nesting.
    let run = pick(rng, &["9", "1", "(", "o", "<", "1ea", "4eList(", "5eMaybeoo", "4eJson("]);
    let (at, times) = (rng.usize(..=bytes.len()), pick(rng, &[8, 12, 19, 40, 300, 3000]));
    bytes.splice(at..at, run.repeat(times).into_bytes());
}

/// With no capacity, each `peek` reads the store.
macro_rules! stored {
    ($store:ident, $function:ident) => {
        static $store: Tray = Tray::new();

        #[allow(dead_code, reason = "only its handle is used")]
        #[memoize(store = $store, name = "tree", capacity = 0, handle)]
        fn $function() -> Tree {
            unreachable!("values are primed")
        }
    };
}

#[test]
fn a_record_comes_back_exactly_and_damage_to_it_is_a_miss() {
    stored!(TRAY, stored);
    fuzz(
        500,
        |rng| (tree(rng, 4), rng.fork()),
        |(value, rng)| {
            stored::prime(value.clone()).unwrap();
            assert_eq!(stored::peek().as_ref(), Some(value));
            let (good, rng) = (TRAY.record(), &mut rng.clone());
            for _ in 0..10 {
                let mut record = good.clone();
                damage(rng, &mut record);
                TRAY.put(&record);
                assert_eq!(stored::peek().is_some(), record == good, "{}", record.escape_ascii());
            }
        },
    );
}

/// A panic in the decoder would be caught, and counted as a store error.
#[test]
fn damage_behind_a_right_checksum_is_a_miss_or_some_value() {
    stored!(TRAY, stored);
    let (mut values, mut misses) = (0, 0);
    fuzz(
        500,
        |rng| (tree(rng, 4), rng.fork()),
        |(value, rng)| {
            stored::prime(value.clone()).unwrap();
            let (good, rng) = (TRAY.record(), &mut rng.clone());
            for _ in 0..60 {
                let kept = if rng.u8(..10) == 0 { SEAL } else { HEADER };
                let mut rest = good[kept..].to_vec();
                damage(rng, &mut rest);
                TRAY.put(&[&good[..kept], &rest].concat());
                TRAY.seal();
                LARGEST.set(0);
                *(if stored::peek().is_some() { &mut values } else { &mut misses }) += 1;
                let harm = (stored::stats().store_errors, LARGEST.get() >= LARGE);
                assert_eq!(harm, (0, false), "{}", rest.escape_ascii());
            }
        },
    );
    assert!(values > 100 && misses > 100, "{values} values and {misses} misses");
}
