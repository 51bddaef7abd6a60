//! Turns a call's borrowed arguments into a key that can be hashed, compared and stored.
//!
//! A *form* is one way for a type to be a key: by its own traits, by a float's bits, element by
//! element, and so on. [`form`] defines the forms, and [`choose`] picks one for each argument at
//! compile time. The arguments together are a [`Query`]. A hit hashes and compares the query while
//! it is still borrowed. Only a miss copies it into an owned key.
//!
//! In this folder, the type parameter `F` is a form, and `M` is the cache's method of comparing
//! keys, such as [`ByHash`](form::ByHash).

pub(crate) mod borrows;
pub(crate) mod choose;
pub(crate) mod form;
mod hash;
mod query;
pub(crate) mod statics;
mod unordered;

pub(crate) use hash::ChunkingHasher;
pub(crate) use query::Hashed;
pub use query::{Part, Query};
