//! The extra steps that some options add to a hit, a miss or an invalidation.
//!
//! Each file is about one option. A cache without that option never reaches the file, or leaves it
//! after one test.

pub(crate) mod background;
pub(super) mod eq;
pub(super) mod retry_after;
#[cfg(feature = "store")]
pub(crate) mod stale_record;
pub(crate) mod track;
pub(crate) mod valid_if;
