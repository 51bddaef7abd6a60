//! Keys: from a call's borrowed arguments to the owned form that is stored.
//!
//! [`choose`] picks a [`form`] for each argument by its type. The arguments together are a
//! [`Query`], which is hashed and compared as it stands, and copied only on a miss.

pub(crate) mod borrows;
pub(crate) mod choose;
pub(crate) mod form;
mod hash;
mod query;
pub(crate) mod statics;
mod unordered;

pub(crate) use hash::Pieces;
pub(crate) use query::Hashed;
pub use query::{Part, Query};
