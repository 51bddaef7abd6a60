//! The core: a sharded table of entries that are pending or ready, and the steps of a call on it.
//!
//! [`read`] is the hit, and [`claim`] and [`complete`] are the miss. They keep the types of keys and
//! values. The rest works on entry ids, through [`shard`] and [`upkeep`], and is compiled once.

mod claim;
mod common;
mod complete;
mod config;
mod core;
mod counts;
mod decide;
mod expiry;
mod failures;
mod hashing;
mod index;
mod invalidations;
mod lookup;
mod nodes;
mod postpone;
mod read;
mod reads;
mod records;
mod retry;
mod shard;
mod tags;
mod tracked;
pub(crate) mod upkeep;
mod uses;
mod write;

pub(crate) use self::claim::{Claim, Request, Ticket};
pub(crate) use self::complete::Completion;
pub(crate) use self::config::{Config, Contents, Hooks};
pub use self::core::Core;
pub(crate) use self::counts::Summary;
pub(crate) use self::decide::{Claimant, Mode, Rivals};
pub(crate) use self::hashing::{Place, Seed, custom_hasher};
pub(crate) use self::index::widen;
pub(crate) use self::invalidations::{Broadcasts, Invalidation};
pub(crate) use self::tracked::Trackable;
pub(crate) use self::upkeep::AnyCore;
#[cfg(feature = "store")]
pub(crate) use self::{common::Terms, config::Tier, expiry::Life};
