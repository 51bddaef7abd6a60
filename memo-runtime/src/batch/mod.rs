//! Functions with the `batch` option, which take a list of ids and cache each id separately.
//!
//! [`ids`] holds the caller's list and finds its duplicates. [`call`] looks each id up, and runs
//! the body for the missing ones. [`collection`] splits what the body returns into entries, and
//! builds the caller's result from entries. [`run`] stops user code from waiting for its own batch.

mod call;
pub(crate) mod collection;
mod ids;
mod run;

#[cfg(feature = "store")]
pub(crate) use call::MissingId;
pub use call::{Batch, again};
pub use ids::Ids;
#[cfg(feature = "store")]
pub(crate) use run::BatchScope;
