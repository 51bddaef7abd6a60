//! A second tier behind the memory cache, on disk or in Redis.
//!
//! ```no_run
//! # #[cfg(feature = "sqlite")] {
//! use std::sync::LazyLock;
//! use memo_runtime::{memoize, store::Sqlite};
//!
//! static DISK: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new("cache/app.db"));
//!
//! #[memoize(store = DISK, name = "word-count", ttl = "7d")]
//! fn word_count(text: &str) -> usize {
//!     text.split_whitespace().count()
//! }
//! # }
//! ```
//!
//! Keys need serde's `Serialize`, and values `DeserializeOwned` too. A store that fails costs a call
//! a short time-out, and the body runs. `docs/stores.md` has the guarantees, limits and format.

mod backend;
pub(crate) mod batch;
mod codec;
mod contest;
mod error;
mod format;
pub(crate) mod front;
mod handle;
mod link;
mod op;
pub(crate) mod parking;
mod per_process;
mod queue;
#[cfg(feature = "redis")]
mod redis;
mod run;
#[cfg(feature = "sqlite-system")]
mod sqlite;
mod standing;
mod tier;

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

pub use self::backend::{Record, Store};
pub use self::error::StoreError;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
#[cfg(feature = "sqlite-system")]
pub use self::sqlite::Sqlite;
use crate::wait::{Event, Pace};

/// The only time that processes share.
fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// A random number. The seeds of `RandomState` alone would repeat in a forked child.
fn unique() -> u64 {
    RandomState::new().hash_one((std::process::id(), unix_time()))
}

async fn pause(pace: Pace, until: Instant) {
    Event::default().wait(pace, Some(until)).await;
}
