//! The `track` option: a graph of which results were made from which.
//!
//! A tracked run has a [`node`] in the [`graph`], and so has each entry that such a run has used. An
//! edge leads from a *dependant* to one of its *inputs*. The [`tracker`] adds the edges while the run
//! is in flight, and says at its end whether its result may be stored, and for how long.
//!
//! A result is stored only if every [`call`] that its run made is known to have got the value of a
//! stored entry. So a call that fails, is cancelled or ends in some unforeseen way needs no code here.
//!
//! A node outlasts its entry for as long as it has dependants, and is then found by its [`labels`].
//! So an invalidation first removes entries as in any program, and then lets [`propagate`] remove all
//! that was made from them.
//!
//! The graph has one lock. It may be taken under a shard's lock, but never the other way round, and
//! none of the user's code runs under it.

mod cache_in_graph;
mod call;
mod graph;
mod labels;
mod node;
mod propagate;
mod tracker;
mod untracked;

pub(crate) use self::cache_in_graph::{CacheInGraph, UpdateEntries};
pub(crate) use self::call::{Dependant, Prelude};
pub(crate) use self::graph::{DependencyGraph, InputSummary};
pub(crate) use self::node::{Change, NodeId};
pub(crate) use self::propagate::{
    ChangedResults, RemovedDependants, propagate, remove_dependants_of_tag, watch_manual_clocks,
};
pub(crate) use self::tracker::lock_tracker;
pub use self::untracked::{untracked, untracked_async};
