//! Text versions, and what happens when a store loses the list of versions.

use std::sync::{Arc, LazyLock};

use memo_runtime::store::{Sqlite, Store, StoredCache};
use memo_runtime::{Cache, memoize};

use crate::scratch;
use crate::shared::eventually;

/// Declares a function that returns its argument `now`. It has its own connection to `$file`, so it
/// stands for another process.
macro_rules! peer {
    ($function:ident, $file:literal, $version:expr) => {
        #[memoize(store = *{
                            static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch($file));
                            &STORE
                        }, name = "price", version = $version, skip(now), handle)]
        fn $function(_id: u32, now: u32) -> u32 {
            now
        }
    };
}

/// The words of the list of versions, without the marks that an earlier release stops at.
fn numbers(store: &Sqlite) -> Vec<u64> {
    let list = String::from_utf8(store.get(b"price/versions").unwrap().unwrap()).unwrap();
    list.split(' ').map_while(|word| word.parse().ok()).collect()
}

#[test]
fn a_literal_a_constant_and_a_macro_call_may_be_text() {
    const TEXT: &str = "1.2.0";
    const NUMBER: u64 = 2;
    peer!(literal, "forms.db", "1.2.0");
    peer!(constant, "forms.db", TEXT);
    peer!(expanded, "forms.db", concat!("1.2", ".0"));
    peer!(digit, "forms.db", "2");
    peer!(number, "forms.db", NUMBER);
    peer!(inferred, "forms.db", "2".parse().unwrap());
    peer!(large, "forms.db", 5_000_000_000);

    assert_eq!([literal(0, 1), constant(0, 2), expanded(0, 3)], [1; 3]);
    assert_eq!([digit(0, 4), number(0, 5), inferred(0, 6), large(0, 7)], [4, 5, 5, 7]);
}

#[test]
fn a_text_version_has_a_fixed_number_that_an_earlier_release_can_read() {
    peer!(text, "number.db", "1.2.0");
    let store = scratch("number.db");

    text(7, 1);
    let number = xxhash_rust::xxh3::xxh3_64(b"1.2.0") | 1 << 63;
    let list = store.get(b"price/versions").unwrap().unwrap();
    assert_eq!(String::from_utf8(list).unwrap(), format!("0 {number} t{number}"));
    assert!(store.get(format!("price:{number}:7I").as_bytes()).unwrap().is_some());
}

#[test]
fn an_invalidation_reaches_a_version_that_the_list_has_lost() {
    peer!(numbered, "lost.db", 1);
    peer!(text, "lost.db", "old");
    peer!(newer, "lost.db", 2);
    let store = scratch("lost.db");

    assert_eq!([numbered(7, 1), text(7, 1)], [1, 1]);
    assert!(store.replace(b"price/versions", None).unwrap());
    newer(7, 1);
    assert_eq!(numbers(&store), [0, 2]);
    newer::invalidate(7).unwrap();
    eventually(|| numbered(7, 2) == 2 && text(7, 2) == 2);
    eventually(|| numbered(7, 2) == 2 && text(7, 2) == 2 && numbers(&store).len() == 4);
}

#[test]
fn an_invalidation_is_not_lost_because_the_version_has_been_listed_again() {
    peer!(old, "relisted.db", 1);
    peer!(plain, "relisted.db", 0);
    let store = scratch("relisted.db");

    assert_eq!([old(7, 1), plain(7, 1)], [1, 1]);
    assert!(store.replace(b"price/versions", None).unwrap());
    plain::invalidate(7).unwrap();
    old(8, 1);
    eventually(|| old(7, 2) == 2);
}

/// A cache of the text version `number`, which keeps nothing in memory.
fn build(store: &Arc<Sqlite>, number: u32) -> StoredCache<u32, u32> {
    Cache::builder().capacity(0).build_stored(Arc::clone(store), "price", format!("1.{number}.0"))
}

#[test]
fn an_invalidation_sends_as_many_messages_after_40_text_versions_as_after_16() {
    let store = Arc::new(scratch("many.db"));
    for number in 1..=40 {
        let cache = build(&store, number);
        cache.insert(7, number).unwrap();
        cache.insert(number + 100, number).unwrap();
        let end_of_log = store.notices(&[]).unwrap().pop().unwrap();
        assert!(cache.invalidate(&7).unwrap());
        // There is one message for each version, including version 0.
        let messages = store.notices(&end_of_log).unwrap().len() - 1;
        assert_eq!(messages, number.min(16) as usize + 1);
    }
    assert_eq!(build(&store, 25).get(&125), Some(25));
    assert_eq!(build(&store, 24).get(&124), None);
}

#[test]
fn a_version_whose_retirement_was_interrupted_is_retired_by_the_next_new_version() {
    let store = Arc::new(scratch("interrupted.db"));
    build(&store, 1).insert(7, 1).unwrap();
    let old = numbers(&store)[1];
    let database = rusqlite::Connection::open(crate::scratch_path("interrupted.db")).unwrap();
    let update = "UPDATE memo_v1_records SET record = ? WHERE key = ?";
    let list = format!("0 {old} r{old}.5");
    assert_eq!(database.execute(update, [list.as_bytes(), b"price/versions"]), Ok(1));

    build(&store, 2).insert(8, 2).unwrap();
    assert!(!numbers(&store).contains(&old));
    assert_eq!(store.get(format!("price:{old}:7I").as_bytes()).unwrap(), None);
}
