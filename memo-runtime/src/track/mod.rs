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
//! So that threads seldom wait for each other, the graph is cut into [`partitions`], each with a lock
//! of its own. A run uses a node of another partition through a proxy, as [`across`] explains. A
//! partition's lock may be taken inside a shard, but never the other way round, and none of the user's
//! code runs under it.

mod across;
mod cache_in_graph;
mod call;
mod graph;
mod labels;
mod node;
mod partitions;
mod propagate;
mod search;
mod tracker;
mod untracked;

pub(crate) use self::across::{add_input, end_run, try_add_input};
pub(crate) use self::cache_in_graph::{CacheInGraph, UpdateEntries};
pub(crate) use self::call::{Dependant, Prelude};
pub(crate) use self::graph::InputSummary;
pub(crate) use self::node::Change;
pub(crate) use self::partitions::{GlobalNode, Partition, WholeGraph};
pub(crate) use self::propagate::{
    ChangedResults, RemovedDependants, propagate, remove_dependants_of_tag, watch_manual_clocks,
};
pub use self::untracked::{untracked, untracked_async};
