//! How often each policy hits on access traces from real systems.

use anyhow::{Result, ensure};
use memo_benches::table::{PERCENT, Row, Target};

use super::mean::arithmetic_mean;
use crate::case::{Case, Sample, Section};
use crate::contestants::sized::{self, Load};
use crate::contestants::{Call, bounded, set_capacity, take_runs};
use crate::options::Options;
use crate::trace::Trace;
use crate::workload::check;

pub const SECTION: Section = Section {
    name: "hit-ratio",
    about: "The share of calls that hit when one thread replays a trace into a cache of a given \
            capacity. A capacity in MiB is under `weight`, and has the share of bytes too.",
    rounds: [1, 1],
    cases,
    summary,
};

/// What a hit on a trace with sizes counts for.
#[derive(Clone, Copy)]
enum Share {
    Calls,
    Bytes,
}

impl Share {
    /// How the names of the cases end.
    fn suffix(self) -> &'static str {
        match self {
            Self::Calls => ": calls",
            Self::Bytes => ": bytes",
        }
    }
}

fn cases(options: &Options) -> Vec<Case> {
    let mut cases = Vec::new();
    for trace in Trace::of_keys(options) {
        let (name, target) = (trace.name.clone(), Target::Points(-4.0));
        let run = move |call, _| replay(call, &trace);
        cases.push(Case::new(name, PERCENT, target, bounded::policies(), run));
    }
    for share in [Share::Calls, Share::Bytes] {
        for trace in Trace::of_sizes(options) {
            let name = trace.name.clone() + share.suffix();
            let run = move |load, _| replay_sizes(load, &trace, share);
            cases.push(Case::new(name, PERCENT, Target::None, sized::policies(), run));
        }
    }
    cases
}

fn replay(call: Call, trace: &Trace) -> Result<Sample> {
    let keys = trace.numbers()?;
    set_capacity(trace.capacity);
    for &key in &keys {
        check(call, key);
    }
    Ok((100.0 * (1.0 - take_runs() as f64 / keys.len() as f64)).into())
}

fn replay_sizes(load: Load, trace: &Trace, share: Share) -> Result<Sample> {
    let numbers = trace.numbers()?;
    let (requests, rest) = numbers.as_chunks();
    ensure!(rest.is_empty(), "the last key of the trace has no size");
    set_capacity(trace.capacity);
    let (mut total, mut missed) = (0, 0);
    for &[key, size] in requests {
        ensure!(load(key, size) == size, "key {key} has two sizes, or a wrong value");
        let worth = match share {
            Share::Calls => 1,
            Share::Bytes => size,
        };
        total += worth;
        missed += worth * take_runs();
    }
    Ok((100.0 * (1.0 - missed as f64 / total as f64)).into())
}

fn summary(rows: &[Row], complete: bool) -> Vec<Row> {
    let mean = |name: &str, least: f64, belongs: &dyn Fn(&str) -> bool| {
        let rows: Vec<Row> = rows.iter().filter(|row| belongs(&row.name)).cloned().collect();
        arithmetic_mean(name, if complete { Target::AtLeast(least) } else { Target::None }, &rows)
    };
    let means = [
        mean("mean without `weight`", 53.5, &|name| !name.contains("MiB")),
        mean("mean under `weight`: calls", 31.0, &|name| name.ends_with(Share::Calls.suffix())),
        mean("mean under `weight`: bytes", 19.3, &|name| name.ends_with(Share::Bytes.suffix())),
    ];
    means.into_iter().flatten().collect()
}
