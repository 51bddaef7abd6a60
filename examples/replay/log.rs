//! Turns the lines of a log into batches of requests, and keeps the log's clock.

use std::time::Duration;
use std::{io, vec};

use crate::format::Format;
use crate::lines::{Line, Lines};
use crate::settings::Settings;
use crate::warnings::Summary;

const BATCH_REQUESTS: usize = 256;
/// How many lines are read ahead to find the separator and the header.
const SAMPLE_LINES: usize = 100;

pub struct Request {
    pub key: String,
    /// How far the log's clock moves before this request.
    pub pause: Duration,
}

pub struct Log {
    /// The lines that were read ahead. They come before those of `lines`.
    sample: vec::IntoIter<Line>,
    lines: Lines,
    format: Format,
    /// The latest time so far.
    now: Option<Duration>,
    /// Set by an error, so that every thread stops.
    has_failed: bool,
    pub summary: Summary,
}

impl Log {
    pub fn open(settings: &Settings) -> io::Result<Self> {
        let mut lines = Lines::open(&settings.file)?;
        let mut sample = Vec::new();
        while sample.len() < SAMPLE_LINES {
            let Some(line) = lines.next_line()? else { break };
            sample.push(line);
        }
        let format = Format::detect(settings, &sample);
        let summary = Summary::new(format.separator, &sample);
        Ok(Self {
            sample: sample.into_iter(),
            lines,
            format,
            now: None,
            has_failed: false,
            summary,
        })
    }

    /// The next requests, or none at the end.
    pub fn next_batch(&mut self) -> io::Result<Vec<Request>> {
        let mut batch = Vec::with_capacity(BATCH_REQUESTS);
        while batch.len() < BATCH_REQUESTS && !self.has_failed {
            let request = self.next_request();
            self.has_failed = request.is_err();
            let Some(request) = request? else { break };
            batch.push(request);
        }
        Ok(batch)
    }

    fn next_request(&mut self) -> io::Result<Option<Request>> {
        while let Some(line) = self.next_line()? {
            if let Some(row) = self.format.read(&line).map_err(io::Error::other)? {
                self.summary.count(&row.key);
                let pause = row.time.map_or(Duration::ZERO, |time| self.move_clock_to(time));
                return Ok(Some(Request { key: row.key, pause }));
            }
        }
        Ok(None)
    }

    fn next_line(&mut self) -> io::Result<Option<Line>> {
        match self.sample.next() {
            Some(line) => Ok(Some(line)),
            None => self.lines.next_line(),
        }
    }

    /// Returns how far the clock has moved. A time that goes backwards leaves it where it is.
    fn move_clock_to(&mut self, time: Duration) -> Duration {
        let before = self.now.unwrap_or(time);
        if time < before {
            self.summary.backward_times += 1;
            return Duration::ZERO;
        }
        self.now = Some(time);
        time - before
    }
}
