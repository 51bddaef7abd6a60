//! One call, from its key to its result: look up, claim, wait or run, land.
//!
//! The sync, async and callback fronts differ only in how they wait and how they call the body.

pub(crate) mod body;
mod callback;
mod keyed;
pub(crate) mod miss;
pub(crate) mod outcome;
pub(crate) mod pending;
pub(crate) mod place;
pub(crate) mod run;
pub(crate) mod typed;

pub use callback::{Done, given};
pub use keyed::Keyed;
pub use typed::Call;
