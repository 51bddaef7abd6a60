//! Chooses a program's sections from its command line, and turns its outcome into an exit code.

use std::process::ExitCode;

use anyhow::{Context, Result};

use crate::table::Row;

/// A section's name, and the function that measures its rows.
pub type Section = (&'static str, fn() -> Result<Vec<Row>>);

/// The sections that the command line names, or `all` if it names none.
///
/// ```no_run
/// let sections = memo_benches::program::chosen(&[("hits", || Ok(Vec::new()))], "usage: [hits]");
/// ```
pub fn chosen(all: &[Section], usage: &str) -> Result<Vec<Section>> {
    let find = |name: String| {
        let section = all.iter().copied().find(|section| section.0 == name);
        section.with_context(|| format!("no section {name:?}; {usage}"))
    };
    let named = std::env::args().skip(1).map(find).collect::<Result<Vec<_>>>()?;
    Ok(if named.is_empty() { all.to_vec() } else { named })
}

/// Prints the error, if there is one, and gives the exit code.
///
/// ```
/// assert_eq!(memo_benches::program::finish(Ok(())), std::process::ExitCode::SUCCESS);
/// ```
pub fn finish(outcome: Result<()>) -> ExitCode {
    if let Err(error) = &outcome {
        eprintln!("error: {error:#}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}
