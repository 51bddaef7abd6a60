//! The tables of the report, a file each.

mod build;
mod growth;
mod hit;
mod hit_ratio;
mod memory;
mod miss;
mod mixed;

use crate::case::Section;

/// The name of the one section that needs the traces.
pub const HIT_RATIO: &str = "hit-ratio";

pub const ALL: [&Section; 7] = [
    &hit::SECTION,
    &miss::SECTION,
    &mixed::SECTION,
    &hit_ratio::SECTION,
    &memory::SECTION,
    &growth::SECTION,
    &build::SECTION,
];
