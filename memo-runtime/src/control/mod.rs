//! Control of caches without their types, one at a time or all together.

mod any_cache;
pub(crate) mod registry;
mod report;

pub use any_cache::{AnyCache, caches, clear_all, invalidate_tag};
pub use report::report;
