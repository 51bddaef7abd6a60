//! Keys are told apart, and values come back exactly or not at all.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::LazyLock;

use memo_runtime::memoize;
use memo_runtime::store::{Sqlite, Store};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::{scratch, scratch_path};

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("encoding.db"));

/// What the store gives back for `$value`, with no memory tier in between.
macro_rules! stored {
    ($type:ty, $value:expr) => {{
        #[memoize(store = STORE, name = concat!("value ", line!()), capacity = 0, key = (), handle)]
        fn echo(value: $type) -> $type {
            value
        }
        let value: $type = $value;
        assert_eq!(format!("{:?}", echo(value.clone())).len(), format!("{value:?}").len());
        let copy = echo::peek(value);
        assert_eq!(echo::stats().store_errors, u64::from(copy.is_none()));
        copy
    }};
}

macro_rules! survives {
    ($type:ty, $value:expr) => {
        assert_eq!(stored!($type, $value), Some($value))
    };
}

/// How many of `$keys` the store takes for different.
macro_rules! distinct {
    ($type:ty, $keys:expr) => {{
        #[memoize(store = STORE, name = concat!("key ", line!()), capacity = 0, handle)]
        fn touch(_key: $type) {}
        $keys.into_iter().for_each(touch);
        assert_eq!(touch::stats().store_errors, 0);
        touch::stats().misses
    }};
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Shape {
    Point,
    Circle(u8),
    Pair(i8, char),
    Named { name: String },
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
enum Loose {
    Address(IpAddr),
    Shapes(Vec<Shape>),
    Maybe(Option<Option<u8>>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind")]
enum Event {
    Visit {
        #[serde(skip_serializing_if = "Option::is_none")]
        referrer: Option<String>,
        #[serde(flatten)]
        rest: BTreeMap<String, Shape>,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(untagged)]
enum Id {
    User(User),
    Order(Order),
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct User(u32);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Order(u32);

fn shapes() -> Vec<Shape> {
    vec![
        Shape::Point,
        Shape::Circle(0),
        Shape::Pair(-128, '\u{10FFFF}'),
        Shape::Named { name: ")>".into() },
    ]
}

fn nest(depth: usize) -> Value {
    (0..depth).fold(json!(1), |inner, _| Value::Array(vec![inner]))
}

#[test]
fn values_survive_exactly() {
    survives!([Option<Option<()>>; 3], [None, Some(None), Some(Some(()))]);
    survives!((u128, i128, i128, i64, usize), (u128::MAX, i128::MIN, i128::MAX, i64::MIN, 0));
    survives!(Vec<Shape>, shapes());
    survives!(Value, json!({"a": [null, true, -1, u64::MAX, 0.1, "é", {}], "": []}));
    survives!(Loose, Loose::Shapes(shapes()));
    survives!(Loose, Loose::Address([127, 0, 0, 1].into()));
    survives!(Loose, Loose::Maybe(Some(None)));
    survives!(
        Event,
        Event::Visit { referrer: None, rest: [("a".into(), Shape::Circle(1))].into() }
    );
    survives!(HashSet<u32>, (0..100).collect::<HashSet<u32>>());
    survives!(HashMap<(u8, u8), String>, (0..100).map(|n| ((n, n), n.to_string())).collect::<HashMap<_, _>>());
    survives!(std::ffi::CString, c"\xFF".to_owned());
    let bits = [0x7FF8_0000_0000_0123, 1 << 63, 1, f64::INFINITY.to_bits()];
    assert_eq!(stored!([f64; 4], bits.map(f64::from_bits)).unwrap().map(f64::to_bits), bits);
}

#[test]
fn sequences_of_bytes_survive_wherever_they_are() {
    #[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
    #[serde(untagged)]
    enum Mixed {
        Byte(u8),
        Text(String),
        Bytes { inner: Vec<u8> },
    }
    #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
    struct Level(u8);
    fn mixed() -> impl Iterator<Item = Mixed> {
        let others = [Mixed::Text("B".into()), Mixed::Bytes { inner: b"y)B".to_vec() }];
        (0..=255).map(Mixed::Byte).chain(others)
    }

    survives!(Vec<u8>, Vec::<u8>::new());
    survives!(Vec<u8>, b"1y".to_vec());
    survives!(Vec<Vec<u8>>, vec![vec![], vec![0], (0..=255).collect()]);
    survives!((Vec<u8>, u8, [u8; 2]), (vec![1], 2, [3, 4]));
    survives!(Vec<Option<u8>>, vec![Some(1), None]);
    survives!(Vec<Level>, vec![Level(1), Level(2)]);
    survives!(HashSet<u8>, (0..=255).collect::<HashSet<u8>>());
    survives!(HashSet<Vec<u8>>, (0..50).map(|n| vec![n, 1]).collect::<HashSet<_>>());
    survives!(Vec<Mixed>, mixed().collect::<Vec<_>>());
    survives!(HashSet<Mixed>, mixed().collect::<HashSet<_>>());
}

#[test]
fn bytes_take_their_own_length_up_to_the_limit() {
    #[memoize(store = STORE, name = "bytes", capacity = 0, handle)]
    fn bytes(length: usize) -> Vec<u8> {
        vec![200; length]
    }
    #[memoize(store = STORE, name = "nested", capacity = 0)]
    fn nested() -> Option<Vec<u8>> {
        Some(vec![200; 1000])
    }
    let size = |key: &str| STORE.get(key.as_bytes()).unwrap().map(|record| record.len());

    nested();
    assert_eq!(size("nested:0:u"), Some(33 + "o1000y".len() + 1000));
    assert!(bytes(32 << 20) == bytes::peek(32 << 20).unwrap());
    assert_eq!(size("bytes:0:33554432L"), Some(33 + 9 + (32 << 20)));
    bytes((32 << 20) + 1);
    assert_eq!((size("bytes:0:33554433L"), bytes::stats().store_errors), (None, 1));
}

#[test]
fn a_value_that_would_come_back_changed_is_not_stored() {
    survives!(Id, Id::User(User(1)));
    assert_eq!(stored!(Id, Id::Order(Order(1))), None);
}

#[test]
fn a_value_past_a_limit_is_returned_and_not_stored() {
    survives!(Value, nest(256));
    assert_eq!(stored!(Value, nest(257)), None);
    assert_eq!(stored!(String, "x".repeat(32 << 20)), None);
}

#[test]
fn different_keys_stay_different() {
    assert_eq!(distinct!(Option<Option<()>>, [None, Some(None), Some(Some(()))]), 3);
    assert_eq!(distinct!(f64, [0.0, -0.0, f64::NAN, -f64::NAN, f64::NAN]), 4);
    assert_eq!(
        distinct!(Vec<Vec<u8>>, [vec![], vec![vec![]], vec![vec![], vec![]], vec![vec![0]]]),
        4
    );
    assert_eq!(
        distinct!(&[&str], [&["a", "b"][..], &["ab"], &["a1sb"], &["ab", ""], &["", "ab"]]),
        5
    );
    assert_eq!(distinct!(Id, [Id::User(User(1)), Id::Order(Order(1))]), 2);
    assert_eq!(distinct!(Shape, shapes()), 4);
}

#[test]
fn the_order_of_a_hash_map_is_no_part_of_a_key() {
    #[derive(Clone, PartialEq, Eq, Serialize)]
    struct Headers(HashMap<u32, u32>);
    impl std::hash::Hash for Headers {
        fn hash<H: std::hash::Hasher>(&self, _: &mut H) {}
    }
    assert_eq!(distinct!(Headers, [(); 5].map(|()| Headers((0..50).map(|n| (n, n)).collect()))), 1);
    assert_eq!(distinct!(HashMap<u8, u8>, [(); 5].map(|()| (0..50).map(|n| (n, n)).collect())), 1);
}

#[test]
fn a_key_that_cannot_be_encoded_uses_memory_alone() {
    #[memoize(store = STORE, name = "deep key", handle)]
    fn depth(_key: &Value) {}

    depth(&nest(300));
    depth(&nest(300));
    assert_eq!((depth::stats().misses, depth::stats().store_errors), (1, 1));
    assert!(depth::invalidate(&nest(300)).unwrap_err().to_string().contains("nests more than 256"));
    assert_eq!(depth::peek(&nest(300)), None);
}

/// Whether a build in which the value is a `$new` can read what one with `$old` wrote.
macro_rules! reads {
    ($old:ty = $value:expr => $new:ty) => {{
        static AFTER: LazyLock<Sqlite> = LazyLock::new(|| scratch("encoding.db"));
        #[memoize(store = STORE, name = concat!("changed ", line!()))]
        fn before() -> $old {
            $value
        }
        #[memoize(store = AFTER, name = concat!("changed ", line!()))]
        fn after() -> Result<$new, ()> {
            Err(())
        }
        before();
        after().is_ok()
    }};
}

#[test]
fn a_record_of_a_changed_type_is_a_miss() {
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Narrow {
        a: u8,
    }
    #[derive(Clone, Default, Serialize, Deserialize)]
    struct Wide {
        a: u8,
        b: Option<u8>,
    }
    assert!(reads!(Narrow = Narrow::default() => Narrow));
    assert!(!reads!(Narrow = Narrow::default() => Wide));
    assert!(!reads!(Wide = Wide::default() => Narrow));
    assert!(reads!(Vec<u8> = vec![1] => Box<[u8]>));
    assert!(reads!(Box<[u8]> = [1].into() => Vec<u8>));
    assert!(!reads!(Vec<u8> = vec![1] => Vec<u32>));
    assert!(!reads!(Vec<u8> = vec![b'a'] => String));
    assert!(!reads!(Vec<u8> = vec![1, 2] => (u8,)));
    assert!(!reads!(u32 = 1 => f64));
    assert!(!reads!(u32 = 1 => Option<u32>));
    assert!(!reads!(String = "1".into() => u32));
    assert!(!reads!((u8, u8, u8) = (1, 2, 3) => (u8, u8)));
}

/// Makes the checksum right, so that the bytes reach the decoder.
fn seal(key: &[u8], record: &mut [u8]) {
    use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};
    let checksum = xxh3_64_with_seed(&record[9..], xxh3_64(key));
    record[1..9].copy_from_slice(&checksum.to_le_bytes());
}

#[test]
fn a_damaged_or_newer_record_is_a_miss() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("damaged.db"));
    #[memoize(store = STORE, name = "n", capacity = 0, handle)]
    fn value() -> (Value, Vec<Shape>) {
        (json!({"a": [1, -2.5, "text", null]}), shapes())
    }

    let (right, key) = (value(), b"n:0:u");
    let good = STORE.get(key).unwrap().unwrap();
    let db = rusqlite::Connection::open(scratch_path("damaged.db")).unwrap();
    db.execute_batch("PRAGMA synchronous = OFF").unwrap();
    let read = |record: &[u8]| {
        db.execute("UPDATE memo_v1_records SET record = ?", [record]).unwrap();
        value::peek()
    };
    for at in 0..good.len() {
        let mut flipped = good.clone();
        flipped[at] ^= 3;
        assert_eq!((read(&flipped), read(&good[..at])), (None, None));
    }
    assert_eq!((read(&good), read(&[&[2], &good[1..]].concat())), (Some(right.clone()), None));
    for payload in
        ["(".repeat(100_000), "o".repeat(100_000), format!("({}s", u64::MAX), "9".repeat(50)]
    {
        let mut record = [&good[..33], payload.as_bytes()].concat();
        seal(key, &mut record);
        assert_eq!(read(&record), None);
    }
    let (mut state, mut misses) = (1_u64, 0);
    let mut random = |below: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % below
    };
    for _ in 0..2000 {
        let mut record = good.clone();
        for _ in 0..3 {
            record[33 + random(good.len() - 33)] = good[random(good.len())];
        }
        seal(key, &mut record);
        misses += u32::from(read(&record).is_none());
    }
    assert!(misses > 1500, "{misses}");
    assert_eq!(read(b"junk"), None);
    db.execute_batch("UPDATE memo_v1_records SET record = 7").unwrap();
    assert_eq!((value(), value::peek()), (right.clone(), Some(right)));
}
