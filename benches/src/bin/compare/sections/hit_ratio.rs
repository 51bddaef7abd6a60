//! Replays of access traces from real systems.

use std::path::Path;

use anyhow::{Context, Result, ensure};
use memo_benches::table::{Cell, PERCENT, Row, Target};

use crate::case::{Case, Sample, Section};
use crate::contestants::{Call, bounded, set_capacity, take_runs};
use crate::options::Options;
use crate::workload::check;

pub const SECTION: Section = Section {
    name: "hit-ratio",
    about: "The share of calls that hit when one thread replays a trace into a cache of a given capacity.",
    rounds: [1, 1],
    cases,
    summary,
};

const TRACES: [(&str, [usize; 2]); 8] = [
    ("orm-busy", [625, 5_000]),
    ("web07", [300, 3_000]),
    ("oltp", [1_000, 10_000]),
    ("p3", [20_000, 150_000]),
    ("multi3", [500, 2_000]),
    ("gli", [500, 1_000]),
    ("loop", [250, 750]),
    ("sprite", [200, 800]),
];

fn cases(options: &Options) -> Vec<Case> {
    let Some(folder) = &options.traces else {
        return Vec::new();
    };
    let cases = TRACES.iter().flat_map(|&(trace, capacities)| {
        capacities.map(|capacity| {
            let path = folder.join(format!("{trace}.txt.xz"));
            let run = move |call, _| {
                replay(call, &path, capacity).with_context(|| path.display().to_string())
            };
            let name = format!("{trace}, {capacity}");
            Case::new(name, PERCENT, Target::Points(-4.0), bounded::policies(), run)
        })
    });
    cases.collect()
}

/// Replays an xz file that has one whole number on each line.
fn replay(call: Call, path: &Path, capacity: usize) -> Result<Sample> {
    let mut text = Vec::new();
    lzma_rs::xz_decompress(&mut std::fs::read(path)?.as_slice(), &mut text)?;
    set_capacity(capacity);
    let mut calls = 0;
    for key in str::from_utf8(&text)?.split_ascii_whitespace() {
        check(call, key.parse().with_context(|| format!("{key:?} is not a whole number"))?);
        calls += 1;
    }
    ensure!(calls > 0, "the trace is empty");
    Ok((100.0 * (calls - take_runs()) as f64 / calls as f64).into())
}

fn summary(rows: &[Row], complete: bool) -> Vec<Row> {
    let mean = |cell: &Cell| {
        let column = rows.iter().filter_map(|row| row.cell(cell.column));
        let figure = column.map(|cell| cell.figure).sum::<f64>() / rows.len() as f64;
        Cell { figure, ..cell.clone() }
    };
    let target = if complete { Target::AtLeast(53.5) } else { Target::None };
    vec![Row::new("mean", PERCENT, target, rows[0].cells.iter().map(mean).collect())]
}
