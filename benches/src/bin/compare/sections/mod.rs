//! The tables of the report, a file each.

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

use crate::case::Section;

/// The name of the one section that needs the traces.
pub const HIT_RATIO: &str = "hit-ratio";

pub const ALL: [&Section; 12] = [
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
