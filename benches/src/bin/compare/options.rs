//! The command line.

use std::ffi::OsString;
use std::num::{NonZeroU32, NonZeroU64, NonZeroUsize};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use memo_benches::timing::Budget;

use crate::case::Section;
use crate::sections::{ALL, HIT_RATIO};

const USAGE: &str = "\
usage: compare [SECTION]... [OPTION]...

Sections (default: all):
  everyday solver track hit slot miss mixed neighbours hit-ratio memory growth build

  --traces DIR   the folder of NAME.txt.xz traces, which hit-ratio needs
  --chart FILE   also draw an SVG chart
  --quick        fewer and shorter rounds, and moka in hit-ratio alone
  --case TEXT    only cases whose name contains TEXT; may be repeated
  --only TEXT    only contestants whose name contains TEXT; may be repeated
  --list         name the cases and their contestants, and measure nothing
  --rounds N     samples behind each median
  --millis N     the length of a timed sample
  --calls N      instead, a fixed number of timed calls on each thread
  --one NAME     take one sample of one contestant on one case, in this process

To count the instructions of the timed calls alone:
  valgrind --tool=callgrind --toggle-collect='*timed_batch*' \\
    compare hit --case 'u64, 1 thread' --one memo-runtime --calls 1000000";

pub struct Options {
    pub sections: Vec<&'static Section>,
    pub traces: Option<PathBuf>,
    pub chart: Option<PathBuf>,
    pub quick: bool,
    pub cases: Vec<String>,
    pub only: Vec<String>,
    pub list: bool,
    pub rounds: Option<usize>,
    pub budget: Budget,
    pub one: Option<String>,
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
        let mut options = Self {
            sections: Vec::new(),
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
        };
        for name in args.finish() {
            let section = ALL.into_iter().find(|section| name == section.name);
            let unknown = || format!("no section or option {name:?}; --help lists them");
            options.sections.push(section.with_context(unknown)?);
        }
        match &options.traces {
            Some(folder) => ensure!(folder.is_dir(), "{} is not a folder", folder.display()),
            None if options.sections.iter().any(|section| section.name == HIT_RATIO) => {
                anyhow::bail!("{HIT_RATIO} needs --traces DIR")
            }
            None if options.sections.is_empty() => eprintln!("no --traces, so no {HIT_RATIO}"),
            None => {}
        }
        if options.sections.is_empty() {
            options.sections = ALL.to_vec();
        }
        Ok(options)
    }

    pub fn wants_case(&self, name: &str) -> bool {
        passes(&self.cases, name)
    }

    pub fn wants_contestant(&self, section: &Section, name: &str) -> bool {
        // It takes longer than all the others together, and leads only in hit ratio.
        let slow = name == "moka" && section.name != HIT_RATIO;
        passes(&self.only, name) && !(slow && self.quick)
    }

    /// The arguments that the process taking a sample needs too.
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

fn passes(filters: &[String], name: &str) -> bool {
    filters.is_empty() || filters.iter().any(|filter| name.contains(filter))
}
