//! Works out how slow a body must be for us to beat a peer on a whole load.
//!
//! The timed bodies do next to nothing. With a real body, a call takes on average the measured time,
//! plus the body's time multiplied by the share of calls that miss. So the cache that misses less
//! often wins once the body is slow enough.

use memo_benches::table::{Role, Row, as_printed, padded, rounded};

use crate::contestants::OURS;

pub const ABOUT: &str = "Our speed as a ratio to that of `quick_cache`, and then the bodies with \
    which we are faster overall than each peer. A call takes the time above, plus the body's time \
    for each miss. Shares of hits that are within half a point count as equal.";

/// The peer that our speed is always given against, whether or not it is the best.
const YARDSTICK: &str = "quick_cache";

/// The share of misses varies from run to run, so a smaller difference than this says nothing.
const NOISE: f64 = 0.005;

/// A contestant's figures on one load, as they are printed.
#[derive(Clone, Copy)]
struct Cost {
    nanos: f64,
    /// The share of calls that miss, from 0 to 1.
    misses: f64,
}

impl Cost {
    fn of(row: &Row, column: &str) -> Option<Self> {
        let cell = row.cell(column)?;
        Some(Self { nanos: as_printed(cell.figure), misses: 1.0 - as_printed(cell.hits?) / 100.0 })
    }
}

/// A table of the rows that have shares of hits for us and for [`YARDSTICK`], if there are any.
pub fn markdown(rows: &[Row]) -> Option<String> {
    let cells = rows.iter().flat_map(|row| &row.cells);
    let peers = cells.filter(|cell| cell.role == Role::Peer && cell.hits.is_some());
    let mut peers: Vec<&str> = peers.map(|cell| cell.column).collect();
    peers.sort_unstable();
    peers.dedup();

    let mut heading = vec!["case".to_owned(), format!("to {YARDSTICK}")];
    heading.extend(peers.iter().map(|peer| format!("beats {peer} with")));
    let mut lines = vec![heading];
    for row in rows {
        let (Some(ours), Some(yardstick)) = (Cost::of(row, OURS), Cost::of(row, YARDSTICK)) else {
            continue;
        };
        let mut line = vec![row.name.clone(), format!("{:.2}×", yardstick.nanos / ours.nanos)];
        for peer in &peers {
            line.push(Cost::of(row, peer).map_or(String::new(), |peer| winning_bodies(ours, peer)));
        }
        lines.push(line);
    }
    if lines.len() > 1 { Some(padded(lines, 1..2)) } else { None }
}

/// Describes the bodies with which a call costs less with `ours` than with `peer`.
fn winning_bodies(ours: Cost, peer: Cost) -> String {
    let extra_nanos = ours.nanos - peer.nanos;
    let mut saved_misses = peer.misses - ours.misses;
    if saved_misses.abs() < NOISE {
        saved_misses = 0.0;
    }
    let break_even = rounded((extra_nanos / saved_misses).abs());
    if extra_nanos >= 0.0 && saved_misses <= 0.0 {
        "no body".into()
    } else if extra_nanos <= 0.0 && saved_misses >= 0.0 {
        "any body".into()
    } else if saved_misses > 0.0 {
        format!("over {break_even} ns")
    } else {
        format!("under {break_even} ns")
    }
}

#[test]
fn fewer_misses_make_up_for_slower_calls() {
    let cost = |nanos, misses| Cost { nanos, misses };
    let peer = cost(50.0, 0.25);
    assert_eq!(winning_bodies(cost(60.0, 0.20), peer), "over 200 ns");
    assert_eq!(winning_bodies(cost(40.0, 0.30), peer), "under 200 ns");
    assert_eq!(winning_bodies(cost(40.0, 0.25), peer), "any body");
    assert_eq!(winning_bodies(cost(60.0, 0.248), peer), "no body");
}
