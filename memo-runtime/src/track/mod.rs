//! Which results were made from which, for `track`.
//!
//! A tracked run has a node in the [`graph`], and so has each entry that one has used. A node
//! outlasts its entry for as long as it has dependants, and is then found by its [`labels`]. So an
//! invalidation first removes entries as in any program, and then has [`outdate`] remove all that
//! was made from those that are gone.
//!
//! The graph has one lock, which is taken under a shard's and never the other way round. No code of
//! the user's runs under it.

mod graph;
mod labels;
mod outdate;
mod owner;
mod untracked;

pub(crate) use graph::{Graph, NodeId, graph};
pub(crate) use labels::Label;
pub(crate) use outdate::{Dependants, Outdated, outdate, watch_manual_clocks};
pub(crate) use owner::{Owner, Tracked};
pub use untracked::{untracked, untracked_async};
