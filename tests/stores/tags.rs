//! Tags with a store, within one process. The tests share that process, so each has its own tags.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use futures::FutureExt;
use futures::executor::block_on;
use memo_runtime::store::{self, Sqlite, Store, StoredCache};
use memo_runtime::testing::isolate;
use memo_runtime::{Cache, ManualClock, invalidate_tag, memoize};
use support::{Gate, secs, spawn};

use crate::shared::eventually;
use crate::shelf::Shelf;
use crate::{scratch, scratch_path};

type Texts = StoredCache<String, u32>;

fn open(store: &Arc<impl Store>) -> Texts {
    Cache::builder().build_stored(Arc::clone(store), "texts", 0)
}

/// Returns `value` if the body runs. The key is its own tag.
#[memoize(cache = cache, skip(value), tags = [key])]
fn get(cache: &Texts, key: &str, value: u32) -> u32 {
    value
}

#[test]
fn each_way_to_invalidate_a_tag_works_on_a_users_own_store() {
    let store = Arc::new(Shelf::default());
    let cache = open(&store);
    let ways: [&dyn Fn(&str); 6] = [
        &|tag| cache.invalidate_tag(tag).unwrap(),
        &|tag| block_on(cache.invalidate_tag_async(tag)).unwrap(),
        &|tag| store::invalidate_tag(&store, tag).unwrap(),
        &|tag| store::invalidate_tag(&*store as &dyn Store, tag).unwrap(),
        &|tag| block_on(store::invalidate_tag_async(&*store, tag)).unwrap(),
        &invalidate_tag,
    ];
    assert_eq!([get(&cache, "ways", 0), get(&cache, "bystander", 7)], [0, 7]);
    for (value, invalidate) in (1..).zip(ways) {
        invalidate("ways");
        assert_eq!(cache.get("ways"), None);
        assert_eq!([get(&cache, "ways", value), get(&open(&store), "ways", 99)], [value; 2]);
    }
    assert_eq!((open(&store).get("bystander"), cache.stats().store_errors), (Some(7), 0));
}

#[test]
fn a_store_that_no_cache_uses_is_only_borrowed() {
    fn check<S: Store>(store: &Arc<S>) {
        let ways: [&dyn Fn(); 3] = [
            &|| store::invalidate_tag(&**store, "borrowed").unwrap(),
            &|| block_on(store::invalidate_tag_async(&**store, "borrowed")).unwrap(),
            &|| block_on(store::invalidate_tag_async(store, "borrowed")).unwrap(),
        ];
        for (value, invalidate) in (0..).zip(ways) {
            assert_eq!(get(&open(store), "borrowed", value), value);
            eventually(|| Arc::strong_count(store) == 1);
            invalidate();
            assert_eq!(open(store).get("borrowed"), None);
        }
    }
    check(&Arc::new(Shelf::default()));
    check(&Arc::new(Sqlite::new(":memory:").timeout(crate::shared::HANG)));

    let down = Shelf::default();
    down.set_down(true);
    assert_eq!(store::invalidate_tag(&down, "borrowed").unwrap_err().to_string(), "down");
}

#[test]
fn memory_is_invalidated_at_once_through_another_store_on_the_file() {
    #[memoize(tags = ["one file"], handle)]
    fn in_memory() {}
    let cache = open(&Arc::new(scratch("tags-one-file.db")));
    assert_eq!((get(&cache, "one file", 1), in_memory()), (1, ()));
    store::invalidate_tag(&scratch("tags-one-file.db"), "one file").unwrap();
    assert_eq!((cache.get("one file"), in_memory::peek()), (None, None));
}

#[test]
fn a_run_that_began_before_the_invalidation_is_not_stored() {
    static GATE: Gate = Gate::holding(1, 1);
    static STORE: LazyLock<Shelf> = LazyLock::new(Shelf::default);
    #[memoize(store = STORE, name = "held", capacity = 0, tags = ["in flight"], handle)]
    fn held() -> usize {
        GATE.hold()
    }

    let first = spawn(held);
    GATE.reached(1);
    invalidate_tag("in flight");
    GATE.open(1);
    assert_eq!((first.join(), STORE.get(b"held:0:u").unwrap()), (1, None));
    assert_eq!([held(), held(), held::stats().store_errors as usize], [2, 2, 0]);
}

#[test]
fn a_stale_record_is_not_served_after_its_tag_is_invalidated() {
    static CLOCK: ManualClock = ManualClock::new();
    static STORE: LazyLock<Shelf> = LazyLock::new(Shelf::default);
    #[memoize(
        store = STORE, name = "stale", ttl = "1m", stale = "1h", clock = &CLOCK, capacity = 0,
        skip(result), tags = ["stale"],
    )]
    fn lenient(result: Result<u32, u32>) -> Result<u32, u32> {
        result
    }

    assert_eq!(lenient(Ok(1)), Ok(1));
    CLOCK.advance(secs(60));
    assert_eq!(lenient(Err(2)), Ok(1));
    store::invalidate_tag(&STORE, "stale").unwrap();
    assert_eq!(lenient(Err(3)), Err(3));
}

#[test]
fn a_record_keeps_its_tags_when_it_is_expired() {
    #[memoize(cache = cache, tags = ["expired"])]
    fn tagged(cache: &StoredCache<(), u32>) -> Result<u32, ()> {
        Err(())
    }
    #[memoize(cache = cache, tags = ["expired"])]
    fn one(cache: &StoredCache<(), u32>) -> u32 {
        1
    }
    let store = Arc::new(Shelf::default());
    let open =
        || Cache::builder().ttl(secs(60)).stale(secs(60)).build_stored(Arc::clone(&store), "n", 0);

    assert_eq!(one(&open()), 1);
    open().expire(&()).unwrap();
    assert_eq!((open().get(&()), tagged(&open())), (None, Ok(1)));
    open().invalidate_tag("expired").unwrap();
    assert_eq!(tagged(&open()), Err(()));
}

#[test]
fn a_tag_that_only_the_record_has_reaches_tracked_entries() {
    #[memoize(cache = cache, tags = ["of the record"], key = String::from("key"))]
    fn tagged(cache: &Texts, value: u32) -> u32 {
        value
    }
    #[memoize(track, skip(cache, value))]
    fn page(cache: &Texts, value: u32) -> u32 {
        untagged(cache, value)
    }
    #[memoize(cache = cache, key = String::from("key"))]
    fn untagged(cache: &Texts, value: u32) -> u32 {
        value
    }
    let store = Arc::new(Shelf::default());
    tagged(&open(&store), 1);

    let cache = open(&store);
    assert_eq!(page(&cache, 2), 1);
    cache.invalidate_tag("of the record").unwrap();
    assert_eq!(page(&cache, 3), 3);
}

#[test]
fn valid_if_neither_accepts_nor_writes_a_record_without_the_tags() {
    #[memoize(cache = cache, skip(value), tags = [key], valid_if = |v| *v > 0)]
    fn tested(cache: &Texts, key: &str, value: u32) -> u32 {
        value
    }
    let store = Arc::new(Shelf::default());
    open(&store).insert("tested".into(), 1).unwrap();
    assert_eq!([2, 3].map(|value| tested(&open(&store), "tested", value)), [2, 2]);
    open(&store).invalidate_tag("tested").unwrap();
    assert_eq!(tested(&open(&store), "tested", 4), 4);
}

#[test]
fn an_invalidation_that_is_cancelled_is_completed() {
    let store = Arc::new(Shelf::default());
    let cache = open(&store);
    get(&cache, "cancelled", 1);
    _ = cache.invalidate_tag_async("cancelled").now_or_never();
    assert_eq!(cache.stats().entries, 0);
    drop(cache);
    eventually(|| Arc::strong_count(&store) == 1);
    assert_eq!(open(&store).get("cancelled"), None);
}

#[test]
fn a_backlog_of_too_many_tags_invalidates_them_all() {
    // Otherwise every cache of every other test would hash these long tags.
    let _isolation = isolate();
    let store = Arc::new(Shelf::default());
    let (cache, sibling) = (open(&store), open(&store));
    assert_eq!(get(&cache, "never named", 1), 1);
    cache.insert("untagged".into(), 2).unwrap();
    store.set_down(true);
    // Three tags of this size are more than a backlog holds.
    for letter in ["a", "b", "c"] {
        assert!(sibling.invalidate_tag(&letter.repeat(6 << 20)).is_err());
    }
    drop((cache, sibling));
    store.set_down(false);
    eventually(|| Arc::strong_count(&store) == 1);
    assert_eq!(["never named", "untagged"].map(|key| open(&store).get(key)), [None, Some(2)]);
}

#[test]
fn damage_to_a_tagged_record_or_a_generation_is_a_miss() {
    let store = Arc::new(scratch("tags-damage.db"));
    assert_eq!(get(&open(&store), "damage", 1), 1);
    let database = rusqlite::Connection::open(scratch_path("tags-damage.db")).unwrap();
    let put = |key: &[u8], bytes: &[u8]| {
        let update = "UPDATE memo_v1_records SET record = ? WHERE key = ?";
        assert_eq!(database.execute(update, [bytes, key]).unwrap(), 1);
    };
    let cache = open(&store);
    let key = b"texts:0:6sdamage";
    let good = store.get(key).unwrap().unwrap();
    for index in 0..good.len() {
        let mut flipped = good.clone();
        flipped[index] ^= 2;
        for damaged in [&flipped, &good[..index]] {
            put(key, damaged);
            assert_eq!(cache.get("damage"), None, "{}", damaged.escape_ascii());
        }
    }
    // Only the change of the format's number is not seen as damage.
    assert_eq!(cache.stats().store_errors as usize, 2 * good.len() - 1);
    put(key, &good);
    assert_eq!(cache.get("damage"), Some(1));
    put(b"#tag:damage", b"short");
    assert_eq!([get(&cache, "damage", 2), get(&open(&store), "damage", 3)], [2; 2]);
}

#[test]
fn an_isolated_test_reaches_only_the_stores_of_the_caches_that_it_owns() {
    static RUNS: AtomicU32 = AtomicU32::new(0);
    static STORE: LazyLock<Shelf> = LazyLock::new(Shelf::default);
    #[memoize(store = STORE, name = "counted", tags = ["isolated"])]
    fn counted() -> u32 {
        RUNS.fetch_add(1, SeqCst) + 1
    }

    assert_eq!(counted(), 1);
    let isolation = isolate();
    assert_eq!(counted(), 2);
    store::invalidate_tag(&STORE, "isolated").unwrap();
    assert_eq!(counted(), 3);
    invalidate_tag("isolated");
    assert_eq!(counted(), 4);

    let store = Arc::new(Shelf::default());
    let cache = open(&store);
    assert_eq!([get(&cache, "owned", 1), get(&open(&store), "owned", 2)], [1; 2]);
    store::invalidate_tag(&store, "owned").unwrap();
    assert_eq!(cache.get("owned"), None);
    drop(isolation);
    assert_eq!(counted(), 1);
    assert!(STORE.get(b"#tag:isolated").unwrap().is_some());
}
