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
//! A [`StoredCache`] does the same without a `static`, and [`invalidate_tag()`] invalidates records by
//! their tags.
//!
//! Keys need serde's `Serialize`, and values `DeserializeOwned` too. A store that fails costs a call
//! a short time-out, and the body runs. [The guide](crate::guide::stores) has the guarantees, limits
//! and format.
//!
//! # How a stored call works
//!
//! 1. The call looks in memory. A hit returns at once, exactly as it does without a store.
//! 2. On a miss the call claims the key in memory, so that other callers in this process wait for it.
//! 3. It encodes the key and reads the key's record. A fresh record answers the call.
//! 4. Otherwise it asks for the key's *lease*, which is the right to compute the value. While another
//!    process holds the lease, the call polls for that process's record.
//! 5. With the lease, it runs the body, and releases the lease together with the new record. The
//!    store accepts the record only if the lease is still held.
//! 6. The value goes to the waiting callers, and into memory unless the lease had ended.
//!
//! An invalidation removes the record and the lease, and then appends a message to the store's log.
//! Every process polls that log, and removes the entry from its own memory.

// Where to find each part. To follow the steps above, start at `StoredRun::begin` in `tier/run.rs`.
//
// tier/      one function's calls and handle, with typed keys and values
// client/    this process's reads, leases and invalidations, on encoded keys
// workers/   the queues and threads that call a store, with time-outs and a circuit breaker
// backend/   the `Store` trait, and its implementations for Redis and SQLite
// format/    the bytes of keys and records

mod backend;
mod client;
mod error;
mod format;
mod invalidate_tag;
mod per_process;
mod stored_cache;
mod system;
pub(crate) mod tier;
pub(crate) mod version;
mod workers;

pub use self::backend::interface::{Record, Store};
#[cfg(feature = "redis")]
pub use self::backend::redis::Redis;
#[cfg(feature = "sqlite-system")]
pub use self::backend::sqlite::Sqlite;
pub use self::error::StoreError;
pub use self::invalidate_tag::{invalidate_tag, invalidate_tag_async};
pub use self::stored_cache::StoredCache;
