//! The types with which a section declares its cases, and how to sample each contestant on them.

use std::fmt;
use std::str::FromStr;

use anyhow::Result;
use memo_benches::table::{Role, Row, Target};
use memo_benches::timing::Budget;

use crate::contestants::{Contestant, Field};
use crate::options::Options;

/// One table of the report.
pub struct Section {
    pub name: &'static str,
    pub about: &'static str,
    /// The number of rounds with `--quick`, then the number without it.
    pub rounds: [usize; 2],
    pub cases: fn(&Options) -> Vec<Case>,
    /// Rows derived from the measured ones. The flag is false when a filter has left cases out.
    pub summary: fn(&[Row], bool) -> Vec<Row>,
}

/// One row of a table, before it is measured.
pub struct Case {
    pub name: String,
    pub unit: &'static str,
    pub target: Target,
    pub entrants: Vec<Entrant>,
    /// Whether the case is slow to set up. A slow case gets a third of the rounds, and only one
    /// round with `--quick`.
    pub slow: bool,
}

impl Case {
    /// A case that puts every contestant through the same `run`.
    pub fn new<F: Copy + 'static>(
        name: impl Into<String>,
        unit: &'static str,
        target: Target,
        contestants: Field<F>,
        run: impl Fn(F, Budget) -> Result<Sample> + Clone + 'static,
    ) -> Self {
        let enter = |Contestant { name, role, call }| {
            let run = run.clone();
            Entrant { name, role, run: Box::new(move |budget| run(call, budget)) }
        };
        let entrants = contestants.into_iter().map(enter).collect();
        Self { name: name.into(), unit, target, entrants, slow: false }
    }

    pub fn slow(self) -> Self {
        Self { slow: true, ..self }
    }
}

/// A contestant on one case. It runs at most once in a process.
pub struct Entrant {
    pub name: &'static str,
    pub role: Role,
    pub run: Box<dyn Fn(Budget) -> Result<Sample>>,
}

impl Entrant {
    /// The column in which the figure appears. Configurations of one crate are named
    /// `crate/configuration`, and share that crate's column.
    pub fn column(&self) -> &'static str {
        self.name.split_once('/').map_or(self.name, |(column, _)| column)
    }
}

/// One measurement, which passes between processes as a line of text.
pub struct Sample {
    pub figure: f64,
    /// The percentage of calls that hit, where the workload does not fix it.
    pub hits: Option<f64>,
}

impl From<f64> for Sample {
    fn from(figure: f64) -> Self {
        Self { figure, hits: None }
    }
}

impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.4}", self.figure)?;
        self.hits.map_or(Ok(()), |hits| write!(f, " {hits:.2}"))
    }
}

impl FromStr for Sample {
    type Err = anyhow::Error;

    fn from_str(line: &str) -> Result<Self> {
        let mut numbers = line.split_whitespace();
        Ok(Self {
            figure: numbers.next().unwrap_or_default().parse()?,
            hits: numbers.next().map(str::parse).transpose()?,
        })
    }
}
