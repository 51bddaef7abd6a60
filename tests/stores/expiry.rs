//! `expire` with a store. The scenarios in `shared/option_scenarios.rs` use real processes.

use std::sync::LazyLock;
use std::time::Duration;

use futures::executor::block_on;
use memo_runtime::store::{Sqlite, Store, StoredCache};
use memo_runtime::{Cache, ManualClock, memoize};
use support::run;

use crate::scratch;
use crate::shared::eventually;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("expiry.db"));

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Returns the stale value, if there is one.
#[memoize(cache = cache, key = 0_u8)]
fn failing(cache: &StoredCache<u8, Vec<u8>>) -> Result<Vec<u8>, ()> {
    Err(())
}

#[test]
fn the_stale_period_begins_at_the_first_expiry_in_every_version() {
    static CLOCK: ManualClock = ManualClock::new();
    let open = |version: u64| {
        let builder = Cache::builder().ttl(secs(1000)).stale(secs(100)).clock(&CLOCK);
        builder.build_stored(&*STORE, "period", version)
    };
    #[memoize(cache = cache, key = 0_u8)]
    fn fill(cache: &StoredCache<u8, Vec<u8>>) -> Vec<u8> {
        vec![7]
    }
    let caches = [1, 2].map(open);
    assert!(!caches[0].expire(&0).unwrap());
    assert_eq!([fill(&caches[0]), fill(&caches[1])], [[7]; 2]);
    CLOCK.advance(secs(50));
    assert!(block_on(open(1).expire_async(&0)).unwrap());
    assert_eq!([1, 2].map(|version| open(version).get(&0)), [None, None]);
    eventually(|| caches.iter().all(|cache| cache.get(&0).is_none()));

    CLOCK.advance(secs(99));
    assert!(!caches[0].expire(&0).unwrap());
    let stale = || [&caches[0], &caches[1], &open(1), &open(2)].map(|cache| failing(cache).is_ok());
    assert_eq!(stale(), [true; 4]);
    CLOCK.advance(secs(1));
    assert_eq!(stale(), [false; 4]);
    assert_eq!(caches.map(|cache| cache.stats().store_errors), [0; 2]);
}

#[test]
fn what_another_process_has_made_from_the_value_expires_with_it() {
    #[memoize(store = STORE, name = "input", ttl = "1h", stale = "1h")]
    fn input() -> Result<usize, ()> {
        if run!() == 1 { Ok(7) } else { Err(()) }
    }
    #[memoize(track, ttl = "1h", stale = "1h", handle)]
    fn page() -> Result<usize, ()> {
        if run!() == 1 { input() } else { Err(()) }
    }
    let other: StoredCache<(), usize> =
        Cache::builder().stale(secs(3600)).build_stored(&*STORE, "input", 0);
    assert_eq!((page(), page::peek()), (Ok(7), Some(7)));
    assert!(other.expire(&()).unwrap());
    eventually(|| page::peek().is_none());
    assert_eq!(page(), Ok(7));
}

#[test]
fn one_id_of_a_batch_can_be_expired() {
    #[memoize(store = STORE, name = "batch", batch = ids, in_order, ttl = 100, stale = 100, handle)]
    fn values(ids: &[u8]) -> Vec<usize> {
        vec![run!(); ids.len()]
    }
    values(&[1, 2]);
    assert!(values::expire(2).unwrap());
    assert_eq!(values(&[1, 2]), [1, 2]);
}

#[test]
fn without_stale_the_record_is_removed() {
    #[memoize(store = STORE, name = "removed", handle)]
    async fn value() -> usize {
        run!()
    }
    block_on(async {
        value().await;
        assert_eq!([value::expire().await.unwrap(), value::expire().await.unwrap()], [true, false]);
        assert!(!value::invalidate().await.unwrap());
        assert_eq!(value().await, 2);
    });
}

#[test]
fn a_run_that_began_earlier_is_not_stored() {
    #[memoize(store = STORE, name = "earlier", ttl = "1h", stale = "1h", handle)]
    fn value() -> usize {
        let run = run!();
        if run == 1 {
            assert!(!value::expire().unwrap());
        }
        run
    }
    assert_eq!([value(), value(), value()], [1, 2, 2]);
    assert_eq!(value::stats().store_errors, 0);
}

/// Earlier releases read the record and the message with these lengths and fields.
#[test]
fn an_expiry_changes_only_the_time_of_a_record_and_sends_a_usual_message() {
    static CLOCK: ManualClock = ManualClock::new();
    static ALONE: LazyLock<Sqlite> = LazyLock::new(|| scratch("expiry_bytes.db"));
    #[memoize(store = ALONE, name = "bytes", ttl = 100, stale = 100, clock = &CLOCK, handle)]
    fn value() -> u32 {
        7
    }
    let record = || ALONE.get(b"bytes:0:u").unwrap().unwrap();
    let message = || ALONE.notices(b"").unwrap().pop().unwrap();
    value();
    let fresh = record();
    assert!(value::expire().unwrap());
    let (stale, expiry) = (record(), message());
    assert_eq!((stale[0], &stale[9..17], &stale[25..]), (fresh[0], &fresh[9..17], &fresh[25..]));
    assert_eq!(stale[17..25], fresh[9..17]);
    value::invalidate().unwrap();
    assert_eq!((expiry.len(), &expiry[16..]), (32, &message()[16..]));
}
