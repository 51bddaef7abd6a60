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
mod codec;
mod error;
mod format;
pub(crate) mod front;
mod handle;
mod link;
pub(crate) mod parking;
#[cfg(feature = "redis")]
mod redis;
mod run;
#[cfg(feature = "sqlite")]
mod sqlite;
mod tier;
mod workers;

use std::time::{Duration, SystemTime};

pub use self::backend::{Record, Store};
pub use self::error::StoreError;
#[cfg(feature = "redis")]
pub use self::redis::Redis;
#[cfg(feature = "sqlite")]
pub use self::sqlite::Sqlite;

/// The only time that processes share.
fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}
