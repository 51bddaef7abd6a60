//! Data in each format. Every later release must read it: never change these files.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::sync::LazyLock;

use memo_runtime::store::{Sqlite, Store};
use memo_runtime::{ManualClock, memoize};
use serde::{Deserialize, Serialize};

use crate::{scratch, scratch_path};

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum Kind {
    Unit,
    Newtype(Meters),
    Tuple(bool, char),
    Struct { marker: Marker },
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Meters(usize);

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Marker;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Everything {
    unsigned: (u8, u16, u32, u64, u128),
    signed: (i8, i16, i32, i64, i128),
    options: Vec<Option<Option<()>>>,
    kinds: Vec<Kind>,
    map: BTreeMap<u8, String>,
    bytes: CString,
}

fn everything() -> Everything {
    Everything {
        unsigned: (0, 1, 20, 300, u128::MAX),
        signed: (0, -1, 20, -300, i128::MIN),
        options: vec![None, Some(None), Some(Some(()))],
        kinds: vec![
            Kind::Unit,
            Kind::Newtype(Meters(5)),
            Kind::Tuple(true, 'é'),
            Kind::Struct { marker: Marker },
        ],
        map: [(2, "two".into()), (10, "tén".into())].into(),
        bytes: c"raw".into(),
    }
}

/// Defines the two functions that the golden data belongs to, on the given store.
macro_rules! functions {
    ($store:ident) => {
        static CLOCK: ManualClock = ManualClock::new();

        #[memoize(store = $store, name = "every thing", version = 3, clock = &CLOCK, handle)]
        fn mirror(key: &Everything) -> Everything {
            key.clone()
        }

        #[memoize(store = $store, name = "scale", ttl = "1h", clock = &CLOCK, handle)]
        fn scale(_unit: &str, factor: f32) -> (f32, f64) {
            (factor, -f64::from(factor))
        }
    };
}

/// The same for format 2.
macro_rules! functions_of_bytes {
    ($store:ident) => {
        static CLOCK: ManualClock = ManualClock::new();

        #[memoize(store = $store, name = "bytes", version = 7, clock = &CLOCK, handle)]
        fn bytes(key: &[u8]) -> Vec<u8> {
            key.to_vec()
        }

        #[memoize(store = $store, name = "nested", clock = &CLOCK, handle)]
        fn nested() -> (Vec<Vec<u8>>, [u8; 2]) {
            (vec![vec![], b"(y)".to_vec()], [1, 2])
        }
    };
}

fn copy_of(name: &str, database: &[u8]) -> Sqlite {
    std::fs::create_dir_all(scratch_path("")).unwrap();
    std::fs::write(scratch_path(name), database).unwrap();
    scratch(name)
}

/// Each record takes three lines: its key, its header in hexadecimal, and its value.
fn assert_holds(store: &Sqlite, golden: &str) {
    let lines: Vec<_> = golden.lines().collect();
    assert_eq!(lines.len(), 6);
    for [key, header, value] in lines.as_chunks().0 {
        let record = store.get(key.as_bytes()).unwrap().expect(key);
        let hex: String = record[..33].iter().map(|byte| format!("{byte:02x}")).collect();
        assert_eq!((&*hex, str::from_utf8(&record[33..]).unwrap()), (*header, *value));
    }
}

#[test]
fn the_golden_database_is_read() {
    static STORE: LazyLock<Sqlite> =
        LazyLock::new(|| copy_of("golden.db", include_bytes!("golden/v1.db")));
    functions!(STORE);

    assert_eq!(mirror(&everything()), everything());
    assert_eq!(scale::peek("m", 1.5), Some((1.5, -1.5)));
    assert_eq!(mirror::stats().misses, 0);
    CLOCK.advance(std::time::Duration::from_secs(3600));
    assert_eq!(scale::peek("m", 1.5), None);
    assert_eq!(scale("m", 1.5), (1.5, -1.5));
    assert_eq!(scale::stats().store_errors, 0);
}

#[test]
fn the_golden_records_are_written() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("rewritten.db"));
    functions!(STORE);

    mirror(&everything());
    scale("m", 1.5);
    assert_holds(&STORE, include_str!("golden/v1.txt"));
}

#[test]
fn the_golden_database_of_format_2_is_read() {
    static STORE: LazyLock<Sqlite> =
        LazyLock::new(|| copy_of("golden2.db", include_bytes!("golden/v2.db")));
    static OTHER: LazyLock<Sqlite> = LazyLock::new(|| scratch("golden2.db"));
    functions_of_bytes!(STORE);
    #[allow(dead_code, reason = "only its handle is used")]
    #[memoize(store = OTHER, name = "bytes", version = 8, handle)]
    fn later(_key: &[u8]) {}

    // Its list of versions is read too.
    assert_eq!(STORE.get(b"bytes/versions").unwrap().unwrap(), b"0 7");
    assert_eq!(bytes::peek(b"raw").unwrap(), b"raw");
    assert_eq!(nested::peek(), Some((vec![vec![], b"(y)".to_vec()], [1, 2])));
    later::invalidate(b"raw").unwrap();
    assert_eq!(bytes::peek(b"raw"), None);
    assert_eq!((bytes(b"new"), nested().1), (b"new".to_vec(), [1, 2]));
}

#[test]
fn the_golden_records_of_format_2_are_written() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("rewritten2.db"));
    functions_of_bytes!(STORE);

    bytes(b"raw");
    nested();
    assert_holds(&STORE, include_str!("golden/v2.txt"));
}

#[test]
fn the_golden_records_of_format_3_are_read_and_written_again() {
    static STORE: LazyLock<Sqlite> =
        LazyLock::new(|| copy_of("golden3.db", include_bytes!("golden/v3.db")));
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(store = STORE, name = "age", tags = ["users", format!("user:{id}")], clock = &CLOCK, handle)]
    fn age(id: u32) -> u32 {
        36
    }
    #[memoize(store = STORE, name = "avatar", tags = ["é"], clock = &CLOCK, handle)]
    fn avatar() -> Vec<u8> {
        b"raw".to_vec()
    }

    assert_eq!((age::peek(7), avatar::peek()), (Some(36), Some(b"raw".to_vec())));
    assert!(age::invalidate(7).unwrap() && avatar::invalidate().unwrap());
    assert_eq!((age(7), avatar().len()), (36, 3));
    // Each record or generation takes two lines: its key, and its bytes in hexadecimal.
    let lines: Vec<_> = include_str!("golden/v3.txt").lines().collect();
    assert_eq!(lines.len(), 10);
    for [key, golden] in lines.as_chunks().0 {
        let record = STORE.get(key.as_bytes()).unwrap().expect(key);
        assert_eq!(record.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), *golden);
    }

    memo_runtime::store::invalidate_tag(&STORE, "user:7").unwrap();
    assert_eq!((age::peek(7), avatar::peek().is_some()), (None, true));
}
