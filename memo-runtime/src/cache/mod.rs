//! The cache itself: a sharded table of entries, and the steps that a call takes on it.
//!
//! An entry is *pending* while the body is running for its key, and *ready* once it has a value.
//! One execution of the body is called a *run*. A caller that waits for another caller's run has
//! *joined* it. The run of a function with the `track` option is *tracked*: it records which entries
//! it uses, and is their *dependant*. Start reading with one of these:
//!
//! - [`hit`] finds a ready entry and clones its value, usually without a lock.
//! - [`miss`] adds a pending entry or joins an existing one, and later makes it ready.
//! - [`invalidate`] removes entries, and keeps older runs from being stored.
//!
//! They all work on a [`Core`], which holds the [`shard`]s and the [`shared`] state. [`reclaim`]
//! drops removed entries outside the lock, [`maintenance`] frees expired ones, and [`options`] has
//! the extra steps of each option that needs any.
//!
//! Most of this code does not know the key and value types, so it is compiled only once, however
//! many functions a program memoizes. It works on entry ids. When it must compare, clone or move a
//! key or a value, it calls a short typed method of [`AnyCore`] or [`AnyPayload`].

pub(crate) mod after_fork;
mod config;
mod core;
pub(crate) mod entries;
mod hashing;
pub(crate) mod hit;
mod hooks;
pub(crate) mod invalidate;
pub(crate) mod maintenance;
pub(crate) mod miss;
pub(crate) mod options;
mod reclaim;
mod shard;
mod shared;

pub(crate) use self::config::Config;
pub(crate) use self::core::AnyCore;
pub use self::core::Core;
pub(crate) use self::hashing::{Location, LocationMask, Seed, custom_hasher, widen};
pub(crate) use self::hit::BorrowedKey;
pub(crate) use self::hooks::{HookFns, Hooks, Weigher};
pub(crate) use self::invalidate::barrier::{BarrierGuard, GlobalBarriers};
pub(crate) use self::miss::{
    AnyPayload, CallbackCaller, Claim, ClaimContext, ClaimMode, ClaimRequest, Completion,
    FlightRef, Payload, RunError, Superseded, Ticket,
};
pub(crate) use self::options::eq::CustomEq;
pub(crate) use self::options::track::Trackable;
pub(crate) use self::reclaim::Garbage;
pub(crate) use self::shard::WeightAndCost;
pub(crate) use self::shard::stats::Summary;
pub(crate) use self::shared::SharedState;
#[cfg(feature = "store")]
pub(crate) use self::{config::StoreTier, shard::expiry::Timestamps, shared::ExpiryConfig};
