//! Times hits, bursts and large values of a function that has a store, against the least that they
//! could cost.
//!
//! It makes its own database and starts its own `redis-server`, and removes both.

mod bursts;
mod bytes;
mod memory;
mod redis;
mod server;
mod sqlite;
mod workload;

use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::LazyLock;
use std::{env, fs, process};

use anyhow::{Context, Result};
use memo_benches::program::{self, Section};
use memo_benches::table::markdown;

const SECTIONS: [Section; 6] = [
    ("memory", memory::rows),
    ("sqlite", sqlite::rows),
    ("redis", redis::rows),
    ("batch", redis::batch),
    ("bursts", bursts::rows),
    ("bytes", bytes::rows),
];
const USAGE: &str = "usage: stores [memory] [sqlite] [redis] [batch] [bursts] [bytes]";

static FOLDER: LazyLock<PathBuf> =
    LazyLock::new(|| env::temp_dir().join(format!("memo-stores-{}", process::id())));

fn main() -> ExitCode {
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
