//! The command line.

use std::ffi::OsString;
use std::num::NonZero;
use std::time::Duration;

use lexopt::Arg;

use crate::Fallible;

pub const USAGE: &str =
    "usage: replay FILE --capacity N[,N...] [--key COLUMN] [--time COLUMN] [--ttl D] [--threads T]";
pub const HELP: &str = "\
FILE           a log with one call on each line, or - for standard input
--capacity N   the most entries to keep; a list such as 100,1000 prints a row for each
--key COLUMN   the column that holds the key; without it, the key is the line less its time
--time COLUMN  the column that holds the time: seconds, RFC 3339, or an access log's [time]
--ttl D        how long an entry lasts, such as 90s or \"1h 30m\", by the clock of --time
--threads T    how many threads share the lines, which then come only roughly in order

Columns count from 1, and are split on tabs, semicolons, commas or spaces. A header row is
skipped. For a web server's access log, use --key 7 --time 4.
";
const MAX_THREADS: usize = 1024;

pub struct Settings {
    pub file: OsString,
    pub capacities: Vec<usize>,
    pub key_column: Option<NonZero<usize>>,
    pub time_column: Option<NonZero<usize>>,
    pub ttl: Option<Duration>,
    pub threads: usize,
}

impl Settings {
    /// Returns `None` if the user asked for help.
    pub fn from_arguments() -> Fallible<Option<Self>> {
        let (mut file, mut capacities, mut ttl, mut threads) = (None, None, None, 1);
        let (mut key_column, mut time_column) = (None, None);
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Arg::Long("capacity") => {
                    let need = "--capacity needs a whole number, or a list such as 100,1000";
                    capacities = Some(value(&mut parser, need, parse_capacities)?);
                }
                Arg::Long("key") => {
                    let need = "--key needs the number of a column, from 1";
                    key_column = Some(value(&mut parser, need, |text| text.parse().ok())?);
                }
                Arg::Long("time") => {
                    let need = "--time needs the number of a column, from 1";
                    time_column = Some(value(&mut parser, need, |text| text.parse().ok())?);
                }
                Arg::Long("ttl") => {
                    let need = "--ttl needs a time such as 250ms, 90s or \"1h 30m\"";
                    ttl = Some(value(&mut parser, need, |text| match text.parse() {
                        Ok(seconds) => Some(Duration::from_secs(seconds)),
                        Err(_) => humantime::parse_duration(text).ok(),
                    })?);
                }
                Arg::Long("threads") => {
                    let need = format!("--threads needs a number from 1 to {MAX_THREADS}");
                    threads = value(&mut parser, &need, |text| {
                        text.parse().ok().filter(|n| (1..=MAX_THREADS).contains(n))
                    })?;
                }
                Arg::Long("help") | Arg::Short('h') => return Ok(None),
                Arg::Value(path) if file.is_none() => file = Some(path),
                other => return Err(format!("{}; {USAGE}", other.unexpected()).into()),
            }
        }
        Ok(Some(Self {
            file: file.ok_or(format!("FILE is missing; {USAGE}"))?,
            capacities: capacities.ok_or(format!("--capacity is missing; {USAGE}"))?,
            key_column,
            time_column,
            ttl,
            threads,
        }))
    }

    /// Expiry by the log's clock needs the calls in their order, so it takes one thread.
    pub fn usable_threads(&self) -> usize {
        if self.ttl.is_some() && self.time_column.is_some() { 1 } else { self.threads }
    }
}

fn parse_capacities(list: &str) -> Option<Vec<usize>> {
    let mut capacities = Vec::new();
    for item in list.split(',').map(str::trim) {
        // Whoever writes `10,000` means one number.
        if !capacities.is_empty() && item.len() > 1 && item.starts_with('0') {
            return None;
        }
        capacities.push(item.parse().ok()?);
    }
    Some(capacities)
}

/// Parses the value of the current flag, or fails with `need`.
fn value<T>(
    parser: &mut lexopt::Parser,
    need: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Fallible<T> {
    let text = parser.value().map_err(|_| need)?;
    let parsed = text.to_str().and_then(parse);
    Ok(parsed.ok_or(format!("{need}, not {text:?}"))?)
}
