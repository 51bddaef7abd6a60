//! A hit in Redis, against a `GET` and a decoding of JSON.

use std::marker::PhantomData;

use anyhow::Result;
use memo_benches::table::{Row, Target};
use memo_runtime::memoize;
use redis::cmd;

use crate::server::{STORE, Server, connect, info};
use crate::workload::{KEYS, User, Value, all_hit, figure, millis, row_in, store_rows, verify};

/// JSON values under plain keys, on the store's server.
struct Bare<V>(PhantomData<fn() -> V>);

fn bare<V: Value>() -> Result<Bare<V>> {
    let mut connection = connect()?;
    for key in 0..KEYS {
        let (key, value) = (format!("{}:{key}", V::NAME), serde_json::to_vec(&V::of(key))?);
        cmd("SET").arg(key).arg(value).exec(&mut connection)?;
    }
    Ok(Bare(PhantomData))
}

impl<V: Value> Bare<V> {
    fn open(&self) -> impl FnMut(u64) -> V {
        let mut connection = connect().expect("the server is up");
        move |key| {
            let get = cmd("GET").arg(format!("{}:{key}", V::NAME)).query(&mut connection);
            let value: Vec<u8> = get.expect("the key is there");
            serde_json::from_slice(&value).expect("valid JSON")
        }
    }
}

/// Measures how often the server reads from its sockets for each hit. The count includes the
/// store's polls of its invalidation log.
fn round_trips() -> Result<Row> {
    const PASSES: u64 = 10;
    #[memoize(store = STORE, name = "round trips", capacity = 0, handle)]
    fn stored(key: u64) -> u64 {
        Value::of(key)
    }

    verify(stored)?;
    let before = info("total_reads_processed")?;
    (0..PASSES).try_for_each(|_| verify(stored))?;
    let reads = (info("total_reads_processed")? - before) as f64 / (PASSES * KEYS) as f64;
    all_hit(stored::stats())?;
    Ok(figure("Redis, round trips", "a hit", Target::AtMost(1.01), reads))
}

/// The row for a batch of 100 `$value`s that are all in Redis, against a call for each.
macro_rules! batch_row {
    ($name:literal, $value:ty) => {{
        #[memoize(store = STORE, name = concat!("batch ", $name), batch = keys, in_order, capacity = 0, handle)]
        fn many(keys: &[u64]) -> Vec<$value> {
            keys.iter().copied().map(Value::of).collect()
        }
        #[memoize(store = STORE, name = concat!("single ", $name), capacity = 0, handle)]
        fn one(key: u64) -> $value {
            Value::of(key)
        }

        verify(|key| many(&[key]).remove(0))?;
        verify(one)?;
        let keys: Vec<u64> = (0..100).collect();
        let micros = |call: &dyn Fn() -> Vec<$value>| {
            millis(|| (0..10).for_each(|_| drop(call()))) * 100.0
        };
        let singly = || keys.iter().copied().map(one).collect();
        let samplers: [&dyn Fn() -> f64; 2] = [&|| micros(&|| many(&keys)), &|| micros(&singly)];
        let row = row_in("µs", concat!("Redis, a batch of 100, ", $name), Some(0.1), samplers)?;
        all_hit(many::stats()).and(all_hit(one::stats()))?;
        row
    }};
}

pub fn batch() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    Ok(vec![batch_row!("u64", u64), batch_row!("struct", User)])
}

pub fn rows() -> Result<Vec<Row>> {
    let _server = Server::start()?;
    let mut rows = store_rows!("Redis", STORE, bare, 1.25);
    rows.push(round_trips()?);
    Ok(rows)
}
