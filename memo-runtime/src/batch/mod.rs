//! A call with many ids, each of which has an entry of its own.

mod call;
pub(crate) mod collection;
mod ids;

#[cfg(feature = "store")]
pub(crate) use call::Wanted;
pub use call::{Batch, again};
pub use ids::Ids;
