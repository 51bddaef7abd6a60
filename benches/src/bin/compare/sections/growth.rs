//! What changes with ten times the entries or the threads, and the longest pause.

use std::ops::Range;
use std::time::{Duration, Instant};

use memo_benches::keys::scatter;
use memo_benches::table::{Cell, Row, Target};

use super::memory::per_entry;
use crate::case::{Case, Section};
use crate::contestants::{Call, bounded, expiring, set_capacity, with_limit, without_moka};
use crate::options::Options;
use crate::sizes::{FULL, LIVE, ROOMY};
use crate::workload::{Keys, Load, check, on};

pub const SECTION: Section = Section {
    name: "growth",
    about: "Each figure at two sizes, then the factor between them. A factor is judged against that of \
            the best peer at the larger size, which meets the same CPU caches. Times are of one core.",
    rounds: [1, 3],
    cases,
    summary,
};

const MILLION: usize = 1_000_000;

fn cases(_: &Options) -> Vec<Case> {
    let (none, field) = (Target::None, || without_moka(bounded::sharing()));
    let mut cases = Vec::new();
    for (entries, size) in [(MILLION / 10, "100,000"), (MILLION, "1,000,000")] {
        let name = |what| format!("{what} by entries: {size}");
        let hits = Load { keys: Keys::Live(entries), capacity: entries * 6 / 5, threads: 1 };
        let misses = Load { keys: Keys::Fresh, capacity: entries, threads: 1 };
        cases.extend([
            hits.case(name("hit"), none, with_limit(field())),
            misses.case(name("miss"), none, field()),
        ]);
    }
    for threads in [2, 20] {
        let name = |what| format!("{what} by threads: {}", on(threads));
        let hits = Load { keys: Keys::Live(LIVE), capacity: ROOMY, threads };
        let misses = Load { keys: Keys::Fresh, capacity: FULL, threads };
        cases.extend([
            hits.case(name("hit"), none, with_limit(field())),
            misses.case(name("miss"), none, field()),
            per_entry(name("bytes per entry"), none, field(), MILLION / 10, threads),
        ]);
    }
    cases.sort_by(|a, b| subject(&a.name).cmp(subject(&b.name)));

    // A pass over a million entries takes several milliseconds. So if the longest call is under one
    // millisecond, no call made such a pass.
    let brief = Target::AtMostOrPeer(1.0);
    let name = "longest call, 2,000,000 keys into 1,000,000";
    cases.push(Case::new(name, "ms", brief, bounded::sharing(), |call, _| {
        set_capacity(MILLION);
        Ok(longest(call, 0..2 * MILLION).into())
    }));
    let name = "longest call, after 1,000,000 expired";
    cases.push(Case::new(name, "ms", brief, expiring::bounded(2 * MILLION), |call, _| {
        let ttl = Duration::from_secs(1);
        set_capacity(2 * MILLION);
        expiring::set_ttl(ttl);
        longest(call, 0..MILLION);
        std::thread::sleep(ttl);
        Ok(longest(call, MILLION..MILLION + MILLION / 10).into())
    }));
    cases
}

/// Milliseconds of the slowest call, apart from the first of all, which builds the cache.
fn longest(call: Call, keys: Range<usize>) -> f64 {
    let timed = keys.map(|number| {
        let start = Instant::now();
        check(call, scatter(number as u64));
        if number == 0 { Duration::ZERO } else { start.elapsed() }
    });
    timed.max().unwrap_or_default().as_secs_f64() * 1e3
}

/// The part of a case's name before the colon, which is the same for both sizes of a figure.
fn subject(name: &str) -> &str {
    name.split_once(':').map_or(name, |(subject, _)| subject)
}

fn summary(rows: &[Row], _: bool) -> Vec<Row> {
    let factors = |[small, large]: &[Row; 2]| {
        let factor = |cell: &Cell| {
            let figure = large.cell(cell.column)?.figure / small.cell(cell.column)?.figure;
            Some(Cell { figure, ..cell.clone() })
        };
        let name = format!("{}: ten times", subject(&large.name));
        let cells = large.cells.iter().filter_map(factor).collect();
        let mut row = Row::new(&name, "times", Target::AtMostOrPeer(1.25), cells);
        row.best_peer = large.best_peer.as_ref().and_then(factor);
        row
    };
    let pairs = rows.array_windows().filter(|[a, b]| subject(&a.name) == subject(&b.name));
    pairs.map(factors).collect()
}
