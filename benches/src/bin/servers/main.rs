//! Measures the options for servers: `background`, `retry_after` and `batch`.
//!
//! A batch in Redis is a section of the `stores` program.

mod batches;
mod errors;
mod load;
mod tracked_page;

use std::process::ExitCode;

use anyhow::Result;
use memo_benches::program::{self, Section};
use memo_benches::table::markdown;

const SECTIONS: [Section; 6] = [
    ("refresh", load::refresh),
    ("outage", load::outage),
    ("errors", errors::shared_errors),
    ("tracked-page", tracked_page::waits),
    ("hits", batches::hits),
    ("growth", batches::growth),
];
const USAGE: &str = "usage: servers [refresh] [outage] [errors] [tracked-page] [hits] [growth]";

fn main() -> ExitCode {
    program::finish(run())
}

fn run() -> Result<()> {
    let sections = program::chosen(&SECTIONS, USAGE)?;
    for (name, measure) in sections {
        println!("### {name}\n\n{}", markdown(&measure()?));
    }
    Ok(())
}
