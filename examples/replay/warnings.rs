//! Notices when a hit ratio probably does not mean what the user thinks it does.

use std::collections::HashSet;
use std::hash::{BuildHasher, RandomState};

use crate::columns::Separator;
use crate::lines::Line;
use crate::settings::Settings;

/// Only so many keys are compared with each other, so that memory stays bounded.
const COMPARED_KEYS: u64 = 100_000;
/// How much of a line a warning shows.
const SHOWN_COLUMNS: usize = 10;
const SHOWN_CHARACTERS: usize = 30;

/// What is known about the requests that have been read.
pub struct Summary {
    pub requests: u64,
    /// How many requests have a time before that of an earlier one.
    pub backward_times: u64,
    /// The columns of one line, if nearly all of the first lines have several.
    example_columns: Option<Vec<String>>,
    hasher: RandomState,
    key_hashes: HashSet<u64>,
}

impl Summary {
    pub fn new(separator: Separator, sample: &[Line]) -> Self {
        let fitting: Vec<&Line> = sample.iter().filter(|line| separator.fits(&line.text)).collect();
        let example = fitting.last().filter(|_| is_nearly_all(fitting.len(), sample.len()));
        Self {
            requests: 0,
            backward_times: 0,
            example_columns: example.and_then(|line| separator.split(&line.text).ok()),
            hasher: RandomState::new(),
            key_hashes: HashSet::new(),
        }
    }

    pub fn count(&mut self, key: &str) {
        self.requests += 1;
        if self.requests <= COMPARED_KEYS {
            self.key_hashes.insert(self.hasher.hash_one(key));
        }
    }

    fn has_nearly_no_repeats(&self) -> bool {
        is_nearly_all(self.key_hashes.len(), self.requests.min(COMPARED_KEYS) as usize)
    }
}

pub fn warnings(settings: &Settings, summary: &Summary) -> Vec<String> {
    let mut warnings = Vec::new();
    if settings.ttl.is_some() && settings.time_column.is_none() {
        warnings.push(
            "without --time, --ttl goes by real time and not by the log's, so few entries expire; \
            add --time COLUMN"
                .into(),
        );
    }
    if settings.usable_threads() < settings.threads {
        warnings.push("--threads is ignored, because expiry needs the lines in order".into());
    }
    if 2 * summary.backward_times > summary.requests {
        warnings.push(
            "most times go backwards, which leaves the clock where it is; sort the log, oldest first"
                .into(),
        );
    }
    if let (None, Some(columns)) = (settings.key_column, &summary.example_columns) {
        let mut shown = String::new();
        for (number, column) in (1..=SHOWN_COLUMNS).zip(columns) {
            let start: String = column.chars().take(SHOWN_CHARACTERS).collect();
            shown += &format!(" {number}={start:?}");
        }
        if summary.has_nearly_no_repeats() {
            warnings.push(format!(
                "nearly every line is distinct; choose the key's column with --key:{shown}"
            ));
        }
    }
    warnings
}

fn is_nearly_all(part: usize, whole: usize) -> bool {
    10 * part >= 9 * whole
}
