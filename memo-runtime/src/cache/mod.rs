//! The core: a sharded table of entries that are pending or ready, and the steps of a call on it.
//!
//! [`read`] is the hit, and [`claim`] and [`complete`] are the miss. All the steps work on entry
//! ids, and are compiled once. To compare, clone or move a key or a value they turn to the few small
//! methods in [`core`](self::core) and [`cargo`], which have the types.

mod aftermath;
mod cargo;
mod claim;
mod common;
mod compact;
mod complete;
mod config;
mod core;
mod counts;
mod decide;
mod expiry;
mod fail;
mod failures;
mod hashing;
mod hooks;
mod index;
mod invalidations;
mod lookup;
mod nodes;
mod postpone;
mod prefetch;
mod read;
mod reads;
mod records;
mod removed;
mod replies;
mod retry;
mod rivals;
mod runs;
mod seek;
mod shard;
mod table;
mod tags;
mod tracked;
pub(crate) mod upkeep;
mod uses;
mod write;

pub(crate) use self::aftermath::Share;
pub(crate) use self::cargo::{AnyCargo, Cargo};
pub(crate) use self::claim::{Claim, Request, Ticket};
pub(crate) use self::common::Common;
pub(crate) use self::complete::Completion;
pub(crate) use self::config::Config;
pub(crate) use self::core::AnyCore;
pub use self::core::Core;
pub(crate) use self::counts::Summary;
pub(crate) use self::decide::{Claimant, Mode, Rivals};
pub(crate) use self::hashing::{Place, Seed, custom_hasher, widen};
pub(crate) use self::hooks::{Closures, Hooks};
pub(crate) use self::invalidations::{Broadcasts, Invalidation};
pub(crate) use self::replies::Stake;
pub(crate) use self::seek::Borrowed;
pub(crate) use self::shard::Measures;
pub(crate) use self::tracked::Trackable;
#[cfg(feature = "store")]
pub(crate) use self::{common::Terms, config::Tier, expiry::Life};
