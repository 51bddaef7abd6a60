//! Batches in memory, against a call for each id.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use memo_benches::heap;
use memo_benches::table::{Cell, Role, Row, Target};
use memo_benches::timing::{Budget, interleave, time};
use memo_runtime::memoize;

const ROUNDS: usize = 21;
const SAMPLE: Budget = Budget::Time(Duration::from_millis(15));
const COLUMNS: [(&str, Role); 2] = [("batch", Role::Ours), ("single calls", Role::Peer)];

fn compare(
    name: &str,
    unit: &'static str,
    target: Target,
    sample: impl Fn(usize) -> f64,
) -> Result<Row> {
    let cells = interleave(ROUNDS, 2, |which| {
        let (column, role) = COLUMNS[which];
        anyhow::Ok(Cell { column, role, figure: sample(which), hits: None })
    })?;
    Ok(Row::of_rounds(name, unit, target, &cells))
}

/// Makes the row for 100 hits on values of type `$value`, which are collected into an `$all` whose
/// room is reserved in advance. `$make` makes a value, and `$item` makes an item of `$all`.
macro_rules! hits {
    ($name:literal, $all:ty, $value:ty, $make:expr, $item:expr $(, $option:ident)?) => {{
        #[memoize(batch = ids, ttl = "1h", capacity = 10_000 $(, $option)?)]
        fn many(ids: &[u64]) -> $all {
            ids.iter().map(|&id| $item(id, $make(id))).collect()
        }
        #[memoize(ttl = "1h", capacity = 10_000)]
        fn one(id: u64) -> $value {
            $make(id)
        }

        fn singly(ids: &[u64]) -> $all {
            ids.iter().map(|&id| $item(id, one(id))).collect()
        }

        let ids: Vec<u64> = (0..100).map(|n| n * 7919 % 1000).collect();
        ensure!(many(&ids) == singly(&ids), "the answers differ");
        compare($name, "ns", Target::Ratio(1.0), |which| {
            let (function, ids) = ([many, singly][which], &ids);
            time(1, SAMPLE, |_| move |_| drop(black_box(function(black_box(ids))))).nanos
        })?
    }};
}

pub fn hits() -> Result<Vec<Row>> {
    Ok(vec![
        hits!("100 of `String`, in a `HashMap`", HashMap<u64, String>, String, text, pair),
        hits!("100 of `u64`, in a `HashMap`", HashMap<u64, u64>, u64, square, pair),
        hits!(
            "100 of `Arc<[f32]>`, in a `Vec`",
            Vec<Arc<[f32]>>,
            Arc<[f32]>,
            vector,
            alone,
            in_order
        ),
        hits!("100 of `u64`, in a `Vec`", Vec<u64>, u64, square, alone, in_order),
    ])
}

fn text(id: u64) -> String {
    format!("User number {id}")
}

fn square(id: u64) -> u64 {
    id * id
}

fn vector(id: u64) -> Arc<[f32]> {
    [id as f32; 384].into()
}

fn pair<V>(id: u64, value: V) -> (u64, V) {
    (id, value)
}

fn alone<V>(_id: u64, value: V) -> V {
    value
}

pub fn growth() -> Result<Vec<Row>> {
    type Function = fn(&[u64]) -> Vec<u64>;
    #[memoize(batch = ids, in_order, handle)]
    fn many(ids: &[u64]) -> Vec<u64> {
        ids.iter().copied().map(square).collect()
    }
    #[memoize(handle)]
    fn one(id: u64) -> u64 {
        square(id)
    }

    let functions: [Function; 2] = [many, |ids| ids.iter().copied().map(one).collect()];
    let mut tables = [Vec::new(), Vec::new(), Vec::new()];
    for (size, label) in [(1000, "1,000"), (10_000, "10,000"), (100_000, "100,000")] {
        let ids: Vec<u64> = (0..size).collect();
        let call = |which: usize| drop(black_box(functions[which](&ids)));
        let empty = || (many::clear(), one::clear());
        let timed = |which| {
            let start = Instant::now();
            call(which);
            start.elapsed().as_secs_f64() * 1e9 / size as f64
        };
        let row = |what: &str, unit, sample: &dyn Fn(usize) -> f64| {
            compare(&format!("{what}, {label} ids"), unit, Target::None, |which| {
                empty();
                sample(which)
            })
        };
        tables[0].push(row("missing", "ns an id", &timed)?);
        tables[1].push(row("cached", "ns an id", &|which| {
            call(which);
            timed(which)
        })?);
        tables[2].push(row("peak while missing", "B an id", &|which| {
            heap::peak_of(|| call(which)) / size as f64
        })?);
    }
    Ok(tables.concat())
}
