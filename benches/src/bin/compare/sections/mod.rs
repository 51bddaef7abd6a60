//! The tables of the report, one in each file, and the choice among them.

mod build;
mod everyday;
mod growth;
mod hit;
mod hit_ratio;
mod mean;
mod memory;
mod miss;
mod mixed;
mod neighbours;
mod replay;
mod skewed;
mod slot;
mod solver;
mod track;

use anyhow::{Context, Result, ensure};

use crate::case::Section;
use crate::contestants::OURS;
use crate::options::Options;

const HIT_RATIO: &str = hit_ratio::SECTION.name;
const NEED_TRACES: [&str; 2] = [HIT_RATIO, replay::SECTION.name];

/// All sections but `build`, which takes minutes and runs only when it is named.
const DEFAULT: [&Section; 13] = [
    &skewed::SECTION,
    &everyday::SECTION,
    &solver::SECTION,
    &track::SECTION,
    &hit::SECTION,
    &slot::SECTION,
    &miss::SECTION,
    &mixed::SECTION,
    &neighbours::SECTION,
    &hit_ratio::SECTION,
    &replay::SECTION,
    &memory::SECTION,
    &growth::SECTION,
];

/// The sections that the command line names, or the default ones if it names none.
pub fn chosen(options: &Options) -> Result<Vec<&'static Section>> {
    if options.section_names.is_empty() {
        if options.traces.is_none() {
            eprintln!("no --traces, so no {}", NEED_TRACES.join(" or "));
        }
        return Ok(DEFAULT.to_vec());
    }
    let mut sections = Vec::new();
    for name in &options.section_names {
        let mut all = DEFAULT.into_iter().chain([&build::SECTION]);
        let unknown = || format!("no section or option {name:?}; --help lists them");
        let section = all.find(|section| name == section.name).with_context(unknown)?;
        let lacks_traces = NEED_TRACES.contains(&section.name) && options.traces.is_none();
        ensure!(!lacks_traces, "{} needs --traces DIR", section.name);
        sections.push(section);
    }
    Ok(sections)
}

/// Whether the command line lets `contestant` compete in `section`.
pub fn competes(options: &Options, section: &Section, contestant: &str) -> bool {
    if options.against.is_some() {
        return contestant == OURS;
    }
    // `moka` takes longer than all the others together, and leads only in hit ratio, so `--quick`
    // leaves it out of the other sections.
    let is_skipped = options.quick && contestant == "moka" && section.name != HIT_RATIO;
    options.wants_contestant(contestant) && !is_skipped
}
