//! Reads the command line. Sections are only names here, and `sections::chosen` looks them up.

use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use memo_benches::timing::Budget;

const USAGE: &str = "\
usage: compare [SECTION]... [OPTION]...

Sections (default: all but build):
  skewed everyday solver track hit slot miss mixed neighbours hit-ratio replay memory growth build

  --traces DIR   the folder of NAME.txt.xz and NAME.sized.xz traces, for hit-ratio and replay
  --chart FILE   also draw an SVG chart
  --quick        fewer and shorter rounds, and moka in hit-ratio alone
  --case TEXT    only cases whose name contains TEXT; may be repeated
  --only TEXT    only contestants whose name contains TEXT; may be repeated
  --list         name the cases and their contestants, and measure nothing
  --rounds N     samples behind each median
  --millis N     the length of a timed sample
  --calls N      instead, a fixed number of timed calls on each thread
  --one NAME     take one sample of one contestant on one case, in this process
  --against EXE  instead of the peers, compare with memo-runtime in another build of this program

To see what a change gains, copy this program before the change, and then run:
  compare skewed --case numbers --against ./compare-before --rounds 41

To count the instructions of the timed calls alone:
  valgrind --tool=callgrind --toggle-collect='*timed_batch*' \\
    compare hit --case 'u64, 1 thread' --one memo-runtime --calls 1000000";

/// The arguments that [`USAGE`] describes.
pub struct Options {
    /// The arguments that are not options. Each should be the name of a section.
    pub section_names: Vec<OsString>,
    pub traces: Option<PathBuf>,
    pub chart: Option<PathBuf>,
    pub quick: bool,
    pub cases: Vec<String>,
    pub only: Vec<String>,
    pub list: bool,
    pub rounds: Option<usize>,
    pub budget: Budget,
    pub one: Option<String>,
    pub against: Option<PathBuf>,
}

impl Options {
    pub fn parse() -> Result<Self> {
        let mut args = pico_args::Arguments::from_env();
        if args.contains(["-h", "--help"]) {
            println!("{USAGE}");
            std::process::exit(0);
        }
        let quick = args.contains("--quick");
        let millis: Option<NonZeroU32> = args.opt_value_from_str("--millis")?;
        let millis = millis.map_or(if quick { 5 } else { 25 }, u32::from);
        let calls: Option<NonZeroU64> = args.opt_value_from_str("--calls")?;
        let options = Self {
            traces: args.opt_value_from_str("--traces")?,
            chart: args.opt_value_from_str("--chart")?,
            quick,
            cases: args.values_from_str("--case")?,
            only: args.values_from_str("--only")?,
            list: args.contains("--list"),
            rounds: args.opt_value_from_str("--rounds")?.map(NonZeroUsize::get),
            budget: match calls {
                Some(calls) => Budget::Calls(calls.get()),
                None => Budget::Time(Duration::from_millis(millis.into())),
            },
            one: args.opt_value_from_str("--one")?,
            against: args.opt_value_from_str("--against")?,
            // This comes last, because it takes whatever the options above have left.
            section_names: args.finish(),
        };
        if let Some(folder) = &options.traces {
            ensure!(folder.is_dir(), "{} is not a folder", folder.display());
        }
        Ok(options)
    }

    pub fn wants_case(&self, name: &str) -> bool {
        passes(&self.cases, name)
    }

    pub fn wants_contestant(&self, name: &str) -> bool {
        passes(&self.only, name)
    }

    /// The arguments to pass on to the child process that takes a sample.
    pub fn inherited(&self) -> Vec<OsString> {
        let mut args = match self.budget {
            Budget::Time(length) => vec!["--millis".into(), length.as_millis().to_string().into()],
            Budget::Calls(calls) => vec!["--calls".into(), calls.to_string().into()],
        };
        if let Some(folder) = &self.traces {
            args.extend(["--traces".into(), folder.into()]);
        }
        args
    }
}

/// Whether `name` contains one of the `filters`. With no filters, every name passes.
fn passes(filters: &[String], name: &str) -> bool {
    filters.is_empty() || filters.iter().any(|filter| name.contains(filter))
}
