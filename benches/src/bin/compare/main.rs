//! Compares `#[memoize]` with its peers, and prints the figures as Markdown.
//!
//! Every sample is taken by a process of its own: this program, run with `--one`. So each starts
//! with empty statics and a clean heap, and the median spans many hash seeds and address layouts.

mod case;
mod chart;
mod contestants;
mod options;
mod sections;
mod sizes;
mod workload;

use std::process::{Command, ExitCode};

use anyhow::{Context, Result, ensure};
use memo_benches::program;
use memo_benches::table::{Cell, Row, markdown};
use memo_benches::timing::interleave;

use case::{Case, Sample, Section};
use options::Options;

fn main() -> ExitCode {
    program::finish(run())
}

fn run() -> Result<()> {
    let options = Options::parse()?;
    let sections = sections::chosen(&options)?;
    match &options.one {
        Some(contestant) => run_one(&options, &sections, contestant),
        None => run_all(&options, &sections),
    }
}

/// Prints a table for each section, and draws the chart if the command line asks for one.
fn run_all(options: &Options, sections: &[&Section]) -> Result<()> {
    let mut tables = Vec::new();
    for section in sections {
        let mut cases = (section.cases)(options);
        let total = cases.len();
        cases.retain(|case| options.wants_case(&case.name));
        for case in &mut cases {
            case.entrants.retain(|entrant| sections::competes(options, section, entrant.name));
        }
        cases.retain(|case| !case.entrants.is_empty());
        if cases.is_empty() {
            continue;
        }
        if options.list {
            for case in &cases {
                let names: Vec<_> = case.entrants.iter().map(|entrant| entrant.name).collect();
                println!("{} '{}': {}", section.name, case.name, names.join(" "));
            }
            tables.push((section.name, Vec::new()));
            continue;
        }
        let rows = cases.iter().map(|case| measure(options, section, case));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        let complete = rows.len() == total;
        rows.extend((section.summary)(&rows, complete));
        println!("### {}\n\n{}\n\n{}", section.name, section.about, markdown(&rows));
        tables.push((section.name, rows));
    }
    ensure!(!tables.is_empty(), "nothing matches --case and --only; --list shows the names");
    if let Some(path) = &options.chart {
        std::fs::write(path, chart::svg(&tables))
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Samples every contestant of a case in interleaved rounds, each sample in a child process.
fn measure(options: &Options, section: &Section, case: &Case) -> Result<Row> {
    let rounds = options.rounds.unwrap_or(match (options.quick, case.slow) {
        (true, true) => 1,
        (true, false) => section.rounds[0],
        (false, false) => section.rounds[1],
        (false, true) => section.rounds[1].div_ceil(3),
    });
    let cells = interleave(rounds, case.entrants.len(), |index| {
        let entrant = &case.entrants[index];
        let name = entrant.name;
        let mut child = Command::new(std::env::current_exe()?);
        child.args([section.name, "--case", &case.name, "--one", name]).args(options.inherited());
        let output = child.output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let errors = errors.trim().trim_start_matches("error: ");
        ensure!(output.status.success(), "{name} failed on '{}': {errors}", case.name);
        let Sample { figure, hits } = String::from_utf8(output.stdout)?.parse()?;
        Ok(Cell { column: entrant.column(), role: entrant.role, figure, hits })
    })?;
    Ok(Row::of_rounds(&case.name, case.unit, case.target, &cells))
}

/// Takes one sample in this process, and prints it for the parent process to read.
fn run_one(options: &Options, sections: &[&Section], contestant: &str) -> Result<()> {
    let cases = sections.iter().flat_map(|section| (section.cases)(options));
    let mut cases: Vec<Case> = cases.filter(|case| options.wants_case(&case.name)).collect();
    if let Some(exact) = cases.iter().position(|case| options.cases.contains(&case.name)) {
        cases = vec![cases.swap_remove(exact)];
    }
    let count = cases.len();
    ensure!(count == 1, "--one needs one case, and {count} match; --list shows the names");
    let entrant = cases[0].entrants.iter().find(|entrant| entrant.name == contestant);
    let entrant =
        entrant.with_context(|| format!("no {contestant} here; --list shows the names"))?;
    println!("{}", (entrant.run)(options.budget)?);
    Ok(())
}
