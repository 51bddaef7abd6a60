//! Compares `#[memoize]` with its peers, and prints the figures as Markdown.
//!
//! Every sample is taken by a process of its own: this program, run with `--one`. So each starts
//! with empty statics and a clean heap, and the median spans many hash seeds and address layouts.

mod break_even;
mod case;
mod chart;
mod contestants;
mod options;
mod sections;
mod sizes;
mod trace;
mod workload;

use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::time::Instant;

use anyhow::{Context, Result, ensure};
use memo_benches::program;
use memo_benches::table::{Cell, Role, Row, Target, markdown};
use memo_benches::timing::interleave;

use case::{Case, Sample, Section};
use contestants::OURS;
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
        let start = Instant::now();
        let rows = cases.iter().map(|case| measure(options, section, case));
        let mut rows = rows.collect::<Result<Vec<_>>>()?;
        if options.against.is_none() {
            rows.extend((section.summary)(&rows, rows.len() == total));
        }
        println!("### {}\n\n{}\n\n{}", section.name, section.about, markdown(&rows));
        if let Some(table) = break_even::markdown(&rows) {
            println!("{}\n\n{table}", break_even::ABOUT);
        }
        eprintln!("{} took {} s", section.name, start.elapsed().as_secs());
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
    let lanes = lanes(options, case)?;
    let cells = interleave(rounds, lanes.len(), |index| {
        let Lane { ref program, name, column, role } = lanes[index];
        let mut child = Command::new(program);
        child.args([section.name, "--case", &case.name, "--one", name]).args(options.inherited());
        let output = child.output().with_context(|| format!("cannot run {}", program.display()))?;
        let errors = String::from_utf8_lossy(&output.stderr);
        let errors = errors.trim().trim_start_matches("error: ");
        ensure!(output.status.success(), "{name} failed on '{}': {errors}", case.name);
        let Sample { figure, hits } = String::from_utf8(output.stdout)?.parse()?;
        Ok(Cell { column, role, figure, hits })
    })?;
    let target = if options.against.is_some() { Target::None } else { case.target };
    Ok(Row::of_rounds(&case.name, case.unit, target, &cells))
}

/// A contestant, and the build of this program that takes its samples.
struct Lane {
    program: PathBuf,
    name: &'static str,
    column: &'static str,
    role: Role,
}

fn lanes(options: &Options, case: &Case) -> Result<Vec<Lane>> {
    let mut lanes = Vec::new();
    for entrant in &case.entrants {
        let (name, column, role) = (entrant.name, entrant.column(), entrant.role);
        lanes.push(Lane { program: std::env::current_exe()?, name, column, role });
    }
    if let Some(program) = options.against.clone() {
        lanes.push(Lane { program, name: OURS, column: "other build", role: Role::Peer });
    }
    Ok(lanes)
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
