//! [`report`], a text table of how much work each cache has saved.

use std::fmt;
use std::time::Duration;

use super::any_cache::caches;
use crate::cache::{Summary, maintenance};

const COLUMNS: usize = 6;
const HEADINGS: [&str; COLUMNS] =
    ["cache", "entries", "hit ratio", "mean run", "time saved", "weight"];

/// Returns a snapshot of all [`caches`], which displays as a table.
///
/// The hit ratio is the share of calls that got a value without running the body, so a `get` that
/// found nothing lowers it. The time saved is the number of those calls times the mean run time. If
/// runs take under 10 µs, or more than 5,000 end each second, the mean may come from a sample of them.
///
/// ```
/// #[memo_runtime::memoize(name = "answer")]
/// fn answer() -> u32 {
///     42
/// }
///
/// answer();
/// answer();
/// let table = memo_runtime::report().to_string();
/// assert!(table.lines().any(|row| row.starts_with("answer") && row.contains("50.0%")));
/// ```
#[must_use]
pub fn report() -> impl fmt::Display + fmt::Debug + Clone + Send + Sync + 'static {
    let rows =
        caches().into_iter().map(|cache| row(cache.name(), &maintenance::summary(&*cache.0)));
    Report(std::iter::once(HEADINGS.map(String::from)).chain(rows).collect())
}

/// The cells of the table, with the headings as the first row.
#[derive(Clone, Debug)]
struct Report(Vec<[String; COLUMNS]>);

/// Formats the cells of one cache, in the order of [`HEADINGS`].
fn row(name: &str, summary: &Summary) -> [String; COLUMNS] {
    let saved_calls = summary.stats.hits + summary.stats.waits;
    let calls = saved_calls + summary.stats.misses + summary.stats.not_found;
    let mean_nanos = summary.timed_nanos.checked_div(summary.timed_runs);
    let format_time = |nanos: Option<u64>| {
        nanos.map_or("-".into(), |n| format!("{:.1?}", Duration::from_nanos(n)))
    };
    [
        name.to_owned(),
        summary.stats.entries.to_string(),
        if calls == 0 {
            "-".into()
        } else {
            format!("{:.1}%", 100.0 * saved_calls as f64 / calls as f64)
        },
        format_time(mean_nanos),
        format_time(mean_nanos.map(|mean_nanos| mean_nanos.saturating_mul(saved_calls))),
        summary.stats.weight.to_string(),
    ]
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; COLUMNS] = std::array::from_fn(width);
        for row in &self.0 {
            write!(f, "{:<1$}", row[0], widths[0])?;
            for (cell, width) in row.iter().zip(widths).skip(1) {
                write!(f, "  {cell:>width$}")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}
