//! Reads the times of a log.

use std::time::Duration;

use chrono::{DateTime, NaiveDate, NaiveDateTime};

/// As a Unix time this is after the year 5000, so a larger number is in a smaller unit.
const MAX_SECONDS: u64 = 100_000_000_000;
/// RFC 3339, the same with a space for the `T`, and an access log: each without and with a zone.
const FORMATS: [(&str, &str); 3] = [
    ("%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f %#z"),
    ("%Y-%m-%d %H:%M:%S%.f", "%Y-%m-%d %H:%M:%S%.f %#z"),
    ("%d/%b/%Y:%H:%M:%S%.f", "%d/%b/%Y:%H:%M:%S%.f %#z"),
];

/// Returns the time since 1970 for a date, and the number itself for a number of seconds.
pub fn parse(column: &str) -> Result<Duration, String> {
    let text = column.trim_matches(['[', ']', ' ']);
    match parse_seconds(text).or_else(|| parse_date_and_time(text)) {
        Some(time) if time.as_secs() < MAX_SECONDS => Ok(time),
        Some(_) => Err(format!(
            "the time {column:?} is too large for seconds; if it is in milliseconds, divide by 1000"
        )),
        None => Err(format!(
            "{column:?} is not a time; write seconds such as 12.5, or 2025-10-10T13:55:36Z, \
            or [10/Oct/2025:13:55:36 -0700]"
        )),
    }
}

/// Whether `text` is a date alone. Between spaces, the time of day is then in the next column.
pub fn is_date(text: &str) -> bool {
    text.parse::<NaiveDate>().is_ok()
}

/// Only a number with an exponent is read as a float, which would round the fraction of a Unix time.
fn parse_seconds(text: &str) -> Option<Duration> {
    if text.contains(['e', 'E']) {
        return Duration::try_from_secs_f64(text.parse().ok()?).ok();
    }
    let (whole, fraction) = text.split_once(['.', ',']).unwrap_or((text, ""));
    // `1,000` may be one second or a thousand.
    let is_ambiguous = text.contains(',') && whole.len() <= 3 && fraction.len() == 3;
    if is_ambiguous || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let nanos = format!("{fraction:0<9.9}").parse().ok()?;
    Some(Duration::new(whole.parse().ok()?, nanos))
}

/// A time without a zone is taken as UTC, which is harmless because only differences matter.
fn parse_date_and_time(text: &str) -> Option<Duration> {
    // Many loggers put a comma before the fraction, and RFC 3339 allows a lower-case `t`.
    let text = text.replace(',', ".").to_uppercase();
    for (without_zone, with_zone) in FORMATS {
        let time = match DateTime::parse_from_str(&text, with_zone) {
            Ok(time) => Ok(time.to_utc()),
            Err(_) => NaiveDateTime::parse_from_str(&text, without_zone).map(|time| time.and_utc()),
        };
        if let Ok(time) = time {
            return (time - DateTime::UNIX_EPOCH).to_std().ok();
        }
    }
    None
}
