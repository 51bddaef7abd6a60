//! Measures the options for servers: `background`, `retry_after` and `batch`.
//!
//! A batch in Redis is a section of the `stores` program.

mod batches;
#[path = "../compare/heap.rs"]
mod heap;
mod load;

use std::process::ExitCode;

use anyhow::{Context, Result};
use memo_benches::table::{Row, markdown};

type Section = (&'static str, fn() -> Result<Vec<Row>>);

const SECTIONS: [Section; 4] = [
    ("refresh", load::refresh),
    ("outage", load::outage),
    ("hits", batches::hits),
    ("growth", batches::growth),
];
const USAGE: &str = "usage: servers [refresh] [outage] [hits] [growth]";

fn main() -> ExitCode {
    let outcome = run();
    if let Err(error) = &outcome {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}

fn run() -> Result<()> {
    let find = |name: String| {
        let section = SECTIONS.into_iter().find(|section| section.0 == name);
        section.with_context(|| format!("no section {name:?}; {USAGE}"))
    };
    let mut sections = std::env::args().skip(1).map(find).collect::<Result<Vec<_>>>()?;
    if sections.is_empty() {
        sections = SECTIONS.to_vec();
    }
    for (name, measure) in sections {
        println!("### {name}\n\n{}", markdown(&measure()?));
    }
    Ok(())
}
