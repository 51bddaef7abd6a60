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
mod slot;
mod solver;
mod track;

use anyhow::{Context, Result, ensure};

use crate::case::Section;
use crate::options::Options;

/// The name of the one section that needs the traces.
const HIT_RATIO: &str = hit_ratio::SECTION.name;

const ALL: [&Section; 12] = [
    &everyday::SECTION,
    &solver::SECTION,
    &track::SECTION,
    &hit::SECTION,
    &slot::SECTION,
    &miss::SECTION,
    &mixed::SECTION,
    &neighbours::SECTION,
    &hit_ratio::SECTION,
    &memory::SECTION,
    &growth::SECTION,
    &build::SECTION,
];

/// The sections that the command line names, or all sections if it names none.
pub fn chosen(options: &Options) -> Result<Vec<&'static Section>> {
    if options.section_names.is_empty() {
        if options.traces.is_none() {
            eprintln!("no --traces, so no {HIT_RATIO}");
        }
        return Ok(ALL.to_vec());
    }
    let mut sections = Vec::new();
    for name in &options.section_names {
        let section = ALL.into_iter().find(|section| name == section.name);
        let unknown = || format!("no section or option {name:?}; --help lists them");
        sections.push(section.with_context(unknown)?);
        ensure!(name != HIT_RATIO || options.traces.is_some(), "{HIT_RATIO} needs --traces DIR");
    }
    Ok(sections)
}

/// Whether the command line lets `contestant` compete in `section`.
pub fn competes(options: &Options, section: &Section, contestant: &str) -> bool {
    // `moka` takes longer than all the others together, and leads only in hit ratio, so `--quick`
    // leaves it out of the other sections.
    let is_skipped = options.quick && contestant == "moka" && section.name != HIT_RATIO;
    options.wants_contestant(contestant) && !is_skipped
}
