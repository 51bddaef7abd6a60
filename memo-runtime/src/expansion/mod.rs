//! Small helpers that the code written by `#[memoize]` calls, and that touch no cache.
//!
//! The macro sees only tokens. These helpers let the compiler supply what the macro cannot know,
//! such as a type, the signature of a closure or the order in which a pattern is dropped.

mod closures;
mod durations;
mod markers;
mod patterns;

pub use closures::{lend, lent};
pub use durations::Seconds;
pub use markers::{key_type, marker, never, type_of};
pub use patterns::Unbound;
