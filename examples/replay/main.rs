//! Sizes a cache from a log: sends each line through a memoized function and prints the hit ratio.
//!
//! `cargo run --release --example replay -- FILE --capacity N [--ttl D] [--threads T]`
//!
//! `FILE` is UTF-8 text with one key a line, or `-` for standard input. It is streamed, so it may
//! be larger than memory. `D` is a time such as `250ms` or `1h 30m`, or a number of seconds, and
//! passes in real time. Several threads take the lines in batches, so only roughly in order.

use std::error::Error;
use std::ffi::OsString;
use std::fs::File;
use std::hint::black_box;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::process::ExitCode;
use std::sync::{Mutex, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use lexopt::Arg;
use memo_runtime::memoize;

const USAGE: &str = "usage: replay FILE --capacity N [--ttl D] [--threads T]";
const BATCH_LINES: usize = 256;
const MAX_THREADS: usize = 1024;

type Fallible<T> = Result<T, Box<dyn Error + Send + Sync>>;

static CAPACITY: OnceLock<usize> = OnceLock::new();

#[memoize(capacity = *CAPACITY.wait(), handle)]
fn look_up(key: &str) -> usize {
    key.len()
}

struct Settings {
    file: OsString,
    capacity: usize,
    ttl: Option<Duration>,
    threads: usize,
}

impl Settings {
    /// Returns `None` if the user asked for help.
    fn from_arguments() -> Fallible<Option<Self>> {
        let (mut file, mut capacity, mut ttl, mut threads) = (None, None, None, 1);
        let mut parser = lexopt::Parser::from_env();
        while let Some(argument) = parser.next()? {
            match argument {
                Arg::Long("capacity") => {
                    let need = "--capacity needs a whole number";
                    capacity = Some(value(&mut parser, need, |text| text.parse().ok())?);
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
            capacity: capacity.ok_or(format!("--capacity is missing; {USAGE}"))?,
            ttl,
            threads,
        }))
    }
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

/// The input, from which threads take batches of keys.
struct Log {
    /// `None` after the end or an error, so that every thread stops.
    reader: Option<BufReader<Box<dyn Read + Send>>>,
    lines_read: u64,
    after_cr: bool,
}

impl Log {
    fn open(file: &OsString) -> io::Result<Self> {
        let source: Box<dyn Read + Send> = match file.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(file)?),
        };
        Ok(Self { reader: Some(BufReader::new(source)), lines_read: 0, after_cr: false })
    }

    /// The next keys, or none at the end.
    fn batch(&mut self) -> io::Result<Vec<String>> {
        let mut keys = Vec::with_capacity(BATCH_LINES);
        let Some(mut reader) = self.reader.take() else {
            return Ok(keys);
        };
        let mut line = Vec::new();
        while self.read_line(&mut reader, &mut line)? {
            self.lines_read += 1;
            let not_text = |_| io::Error::other(format!("line {} is not UTF-8", self.lines_read));
            // Files joined by `cat` may have a byte-order mark on any line.
            let key = std::str::from_utf8(&line).map_err(not_text)?.trim_start_matches('\u{feff}');
            if !key.trim().is_empty() {
                keys.push(key.to_owned());
            }
            if keys.len() == BATCH_LINES {
                self.reader = Some(reader);
                break;
            }
        }
        Ok(keys)
    }

    /// Reads a line that ends in LF, CRLF or CR, without that end. Returns false if there is none.
    fn read_line(&mut self, reader: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
        line.clear();
        for byte in reader.bytes() {
            let byte = byte?;
            match (std::mem::replace(&mut self.after_cr, byte == b'\r'), byte) {
                (true, b'\n') => {}
                (_, b'\n' | b'\r') => return Ok(true),
                _ => line.push(byte),
            }
        }
        Ok(!line.is_empty())
    }
}

/// Calls `look_up` until the log ends, and returns the time spent in those calls alone.
fn replay(log: &Mutex<Log>) -> io::Result<Duration> {
    let mut time = Duration::ZERO;
    loop {
        let keys = log.lock().expect("reading does not panic").batch()?;
        if keys.is_empty() {
            return Ok(time);
        }
        let start = Instant::now();
        for key in &keys {
            black_box(look_up(key));
        }
        time += start.elapsed();
    }
}

fn run() -> Fallible<()> {
    let Some(settings) = Settings::from_arguments()? else {
        return Ok(writeln!(io::stdout(), "{USAGE}")?);
    };
    CAPACITY.get_or_init(|| settings.capacity);
    if let Some(ttl) = settings.ttl {
        look_up::cache().set_ttl(ttl);
    }

    let unreadable = |error| format!("cannot read {:?}: {error}", settings.file);
    let log = Mutex::new(Log::open(&settings.file).map_err(unreadable)?);
    let time = thread::scope(|scope| -> Fallible<Duration> {
        let workers = (0..settings.threads)
            .map(|_| thread::Builder::new().spawn_scoped(scope, || replay(&log)))
            .collect::<io::Result<Vec<_>>>()
            .map_err(|error| format!("cannot start a thread: {error}"))?;
        let times =
            workers.into_iter().map(|worker| worker.join().expect("replaying does not panic"));
        Ok(times.sum::<io::Result<_>>().map_err(unreadable)?)
    })?;

    let stats = look_up::stats();
    let calls = stats.hits + stats.waits + stats.misses;
    if calls == 0 {
        return Err(format!("{:?} has no keys; give one on each line", settings.file).into());
    }
    let per_call = |total: f64| total / calls as f64;
    let percent = per_call(100.0 * (calls - stats.misses) as f64);
    let nanos = per_call(time.as_nanos() as f64);
    let report =
        format!("calls: {calls}\nhit ratio: {percent:.1}%\ntime per call: {nanos:.0} ns\n");
    // In one write, so that a reader such as `head` cannot close the pipe midway.
    Ok(io::stdout().write_all(report.as_bytes())?)
}

fn main() -> ExitCode {
    match run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("replay: {error}");
            ExitCode::FAILURE
        }
    }
}
