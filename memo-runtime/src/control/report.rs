//! A table of what each cache has saved.

use std::fmt;
use std::time::Duration;

use super::any_cache::caches;
use crate::cache::{Summary, upkeep};

const HEADINGS: [&str; 5] = ["cache", "entries", "hit ratio", "mean run", "time saved"];

/// A snapshot of each of [`caches`], which displays as a table.
///
/// The hit ratio is the share of calls that did not run the body. The time saved is the number of
/// those calls times the mean run time. While runs take under 10 µs, or end at a rate of over
/// 5,000 a second, only a sample of them may be timed.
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
    let rows = caches().into_iter().map(|cache| row(cache.name(), &upkeep::summary(&*cache.0)));
    Report(std::iter::once(HEADINGS.map(String::from)).chain(rows).collect())
}

#[derive(Clone, Debug)]
struct Report(Vec<[String; 5]>);

fn row(name: &str, summary: &Summary) -> [String; 5] {
    let spared = summary.stats.hits + summary.stats.waits;
    let calls = spared + summary.stats.misses;
    let mean = summary.timed_nanos.checked_div(summary.timed_runs);
    let time = |nanos: Option<u64>| {
        nanos.map_or("-".into(), |n| format!("{:.1?}", Duration::from_nanos(n)))
    };
    [
        name.to_owned(),
        summary.stats.entries.to_string(),
        if calls == 0 {
            "-".into()
        } else {
            format!("{:.1}%", 100.0 * spared as f64 / calls as f64)
        },
        time(mean),
        time(mean.map(|mean| mean.saturating_mul(spared))),
    ]
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width =
            |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; 5] = std::array::from_fn(width);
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
