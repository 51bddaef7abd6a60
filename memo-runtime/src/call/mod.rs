//! One call, from its key to its result: look up, claim, wait or run, complete.
//!
//! The sync, async and callback fronts differ only in how they wait and how they call the body.

mod background;
pub(crate) mod body;
mod callback;
pub(crate) mod caller;
pub(crate) mod job;
mod keyed;
pub(crate) mod miss;
pub(crate) mod outcome;
mod run;
mod witness;

pub use background::Begun;
pub use callback::{Done, given};
pub use keyed::{CoreRef, Keyed, Unrecorded};
pub use run::Call;
pub use witness::Witness;
