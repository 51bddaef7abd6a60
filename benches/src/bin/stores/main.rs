//! Times hits, bursts and large values of a function that has a store, against the least that they
//! could cost.
//!
//! It makes its own database and starts its own `redis-server`, and removes both.

mod bursts;
mod bytes;
mod folder;
mod memory;
mod redis;
mod server;
mod sqlite;
mod startup;
mod tags;
mod versions;
mod workload;

use std::fs;
use std::process::ExitCode;

use anyhow::{Context, Result};
use memo_benches::program::{self, Section};
use memo_benches::table::markdown;

use folder::FOLDER;

const SECTIONS: [Section; 9] = [
    ("memory", memory::rows),
    ("sqlite", sqlite::rows),
    ("startup", startup::rows),
    ("redis", redis::rows),
    ("batch", redis::batch),
    ("tags", tags::rows),
    ("bursts", bursts::rows),
    ("bytes", bytes::rows),
    ("versions", versions::rows),
];
const USAGE: &str =
    "usage: stores [memory] [sqlite] [startup] [redis] [batch] [tags] [bursts] [bytes] [versions]";

fn main() -> ExitCode {
    if let Some(exit_code) = startup::run_as_child() {
        return exit_code;
    }
    let outcome = run();
    _ = fs::remove_dir_all(&*FOLDER);
    program::finish(outcome)
}

fn run() -> Result<()> {
    let sections = program::chosen(&SECTIONS, USAGE)?;
    fs::create_dir(&*FOLDER).with_context(|| format!("cannot make {}", FOLDER.display()))?;
    let mut rows = Vec::new();
    for (_, measure) in sections {
        rows.extend(measure()?);
    }
    print!("{}", markdown(&rows));
    Ok(())
}
