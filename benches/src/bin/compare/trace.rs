//! The access traces from real systems, and the capacities at which they are replayed.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::options::Options;

/// Traces with a key on each line. The capacities are in entries.
const OF_KEYS: [(&str, [usize; 2]); 8] = [
    ("orm-busy", [625, 5_000]),
    ("web07", [300, 3_000]),
    ("oltp", [1_000, 10_000]),
    ("p3", [20_000, 150_000]),
    ("multi3", [500, 2_000]),
    ("gli", [500, 1_000]),
    ("loop", [250, 750]),
    ("sprite", [200, 800]),
];

/// Traces with a key and a size in bytes on each line. The capacities are in MiB.
const OF_SIZES: [(&str, [usize; 3]); 2] = [("cdn", [1, 8, 64]), ("disk", [16, 128, 512])];

/// A trace at one capacity.
#[derive(Clone)]
pub struct Trace {
    pub name: String,
    /// In entries, or in bytes if the trace has sizes.
    pub capacity: usize,
    path: PathBuf,
}

impl Trace {
    /// The traces that have only keys. There are none without `--traces`.
    pub fn of_keys(options: &Options) -> Vec<Self> {
        let Some(folder) = &options.traces else { return Vec::new() };
        let mut traces = Vec::new();
        for (name, capacities) in OF_KEYS {
            traces.extend(capacities.map(|capacity| Self {
                name: format!("{name}, {capacity}"),
                capacity,
                path: folder.join(format!("{name}.txt.xz")),
            }));
        }
        traces
    }

    /// The traces that have a size after each key. There are none without `--traces`.
    pub fn of_sizes(options: &Options) -> Vec<Self> {
        let Some(folder) = &options.traces else { return Vec::new() };
        let mut traces = Vec::new();
        for (name, capacities) in OF_SIZES {
            traces.extend(capacities.map(|mebibytes| Self {
                name: format!("{name}, {mebibytes} MiB"),
                capacity: mebibytes << 20,
                path: folder.join(format!("{name}.sized.xz")),
            }));
        }
        traces
    }

    /// All the numbers in the file, in order. There is at least one.
    pub fn numbers(&self) -> Result<Vec<u64>> {
        read(&self.path).with_context(|| self.path.display().to_string())
    }
}

fn read(path: &Path) -> Result<Vec<u64>> {
    let mut text = Vec::new();
    lzma_rs::xz_decompress(&mut std::fs::read(path)?.as_slice(), &mut text)?;
    let mut numbers = Vec::new();
    for word in str::from_utf8(&text)?.split_ascii_whitespace() {
        numbers.push(word.parse().with_context(|| format!("{word:?} is not a whole number"))?);
    }
    ensure!(!numbers.is_empty(), "the trace is empty");
    Ok(numbers)
}
