//! Prints how many instructions each operation takes, as counted by valgrind's callgrind.
//!
//! Times on a shared machine vary too much to show a change of a few percent, but instruction counts
//! repeat. For each count, this program runs itself under valgrind with `--one`, so each contestant
//! starts with empty caches and a clean heap. To add a case, see `cases.rs`.

mod callgrind;
mod cases;
mod loads;

use std::process::ExitCode;

use anyhow::{Context, Result, ensure};
use memo_benches::program;
use memo_benches::table::{Cell, Role, Row, Target, markdown};

use cases::{CASES, Case, OURS};
use loads::Work;

const USAGE: &str = "\
usage: instructions [CASE]... [OPTION]...

Prints the instructions for each operation of the named cases, or of all. It needs valgrind.

  --ours      leave out the peers
  --one NAME  run one contestant on one case in this process, without valgrind

Cases:";

fn main() -> ExitCode {
    program::finish(run())
}

fn run() -> Result<()> {
    let mut args = pico_args::Arguments::from_env();
    if args.contains(["-h", "--help"]) {
        println!("{USAGE}");
        for case in CASES {
            println!("  {:<15} {}", case.name, case.operation);
        }
        return Ok(());
    }
    ensure!(!cfg!(debug_assertions), "a debug build's counts mean nothing; build with --release");
    let only_ours = args.contains("--ours");
    let one: Option<String> = args.opt_value_from_str("--one")?;

    let mut cases = Vec::new();
    for name in args.finish() {
        let case = CASES.iter().find(|case| name == case.name);
        cases.push(case.with_context(|| format!("no case or option {name:?}; --help lists them"))?);
    }
    if cases.is_empty() {
        cases.extend(CASES);
    }
    match one {
        Some(contestant) => run_one(&cases, &contestant),
        None => print_table(&cases, only_ours),
    }
}

fn print_table(cases: &[&Case], only_ours: bool) -> Result<()> {
    let mut rows = Vec::new();
    for case in cases {
        let mut cells = Vec::new();
        for &(contestant, _) in case.contestants {
            if contestant == OURS || !only_ours {
                cells.push(measure(case, contestant)?);
            }
        }
        rows.push(Row::new(case.name, "instructions", Target::None, cells));
    }
    print!("{}", markdown(&rows));
    eprintln!("profiles for callgrind_annotate are in {}", callgrind::profile_folder()?.display());
    Ok(())
}

/// Counts the instructions of one contestant on one case, in a new process.
fn measure(case: &Case, contestant: &'static str) -> Result<Cell> {
    let profile_name = format!("{}.{contestant}", case.name);
    let run = callgrind::run_self(&[case.name, "--one", contestant], &profile_name)
        .with_context(|| format!("cannot count {contestant} on {}", case.name))?;
    let Work { operations, body_runs } = run.stdout.parse()?;

    // The share of hits explains a count only where some calls hit and others miss.
    let is_mixed = body_runs != 0 && body_runs != operations;
    Ok(Cell {
        column: contestant,
        role: if contestant == OURS { Role::Ours } else { Role::Peer },
        figure: run.instructions as f64 / operations as f64,
        hits: is_mixed.then(|| 100.0 * (1.0 - body_runs as f64 / operations as f64)),
    })
}

/// Runs a contestant in this process, and prints its `Work` for the parent process to read.
fn run_one(cases: &[&Case], contestant: &str) -> Result<()> {
    let [case] = cases else { anyhow::bail!("--one needs exactly one case; --help lists them") };
    let found = case.contestants.iter().find(|(name, _)| *name == contestant);
    let (_, run) = found.with_context(|| format!("{} has no {contestant:?}", case.name))?;
    println!("{}", run());
    Ok(())
}
