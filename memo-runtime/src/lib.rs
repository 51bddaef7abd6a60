//! Cache the results of a function, sync or async, with one attribute: [`#[memoize]`](memoize).
//!
//! ```
//! use memo_runtime::memoize;
//!
//! // Cache up to 1,000 results for 30 seconds each, and ignore the case of `sku`.
//! #[memoize(ttl = "30s", capacity = 1000, key = sku.to_lowercase())]
//! fn price(sku: &str) -> Result<u32, std::io::Error> {
//!     Ok(250) // a slow query
//! }
//!
//! assert_eq!(price("tea")?, 250); // runs the body
//! assert_eq!(price("TEA")?, 250); // returns the cached value
//! # Ok::<(), std::io::Error>(())
//! ```
//!
//! - The function keeps its signature. It may be `async`, generic, recursive or a method.
//! - Concurrent callers with equal keys share one run of the body. An `Err` is not cached.
//! - A hit skips the body, including its side effects, and returns a clone of the value.
//! - Without `capacity` or an expiry, the cache grows with every new key.
//!
//! # A query in a server
//!
//! `skip` leaves the connection out of the key. `handle` adds functions such as `invalidate`.
//!
//! ```
//! # use memo_runtime::memoize;
//! # struct Db;
//! # impl Db {
//! #     async fn name_of(&self, id: u64) -> std::io::Result<String> { Ok(id.to_string()) }
//! #     async fn set_name(&self, _: u64, _: &str) -> std::io::Result<()> { Ok(()) }
//! # }
//! #[memoize(ttl = "5m", capacity = 10_000, skip(db), handle)]
//! async fn user_name(db: &Db, id: u64) -> std::io::Result<String> {
//!     db.name_of(id).await
//! }
//!
//! async fn rename(db: &Db, id: u64, name: &str) -> std::io::Result<()> {
//!     db.set_name(id, name).await?;
//!     user_name::invalidate(id);
//!     Ok(())
//! }
//! ```
//!
//! # A recursive solver
//!
//! This counts the ways to pay an amount. A `scoped` cache lasts for one outermost call, so the list
//! of coins can stay out of the key.
//!
//! ```
//! # use memo_runtime::memoize;
//! #[memoize(scoped, skip(coins))]
//! fn ways(coins: &[u32], first: usize, amount: u32) -> u64 {
//!     match coins.get(first) {
//!         None => u64::from(amount == 0),
//!         Some(&coin) if coin > amount => ways(coins, first + 1, amount),
//!         Some(&coin) => ways(coins, first, amount - coin) + ways(coins, first + 1, amount),
//!     }
//! }
//!
//! assert_eq!(ways(&[1, 2, 5, 10, 20, 50, 100, 200], 0, 200), 73_682);
//! ```
//!
//! # Where to look next
//!
//! | to | see |
//! |---|---|
//! | look up an option | [`#[memoize]`](memoize) for a summary, and [Options](guide::options) for the details |
//! | copy working code | [Recipes](guide::recipes) |
//! | find out why a cache misbehaves | [Troubleshooting](guide::troubleshooting) |
//! | protect a slow or failing back end | [Servers](guide::servers) |
//! | keep results in SQLite or Redis | [Stores](guide::stores) |
//! | give each instance its own cache | [`Cache`], [`Last`] and [`Slot`] |
//! | inspect or control all caches | [`caches`], [`report`], [`configure`], [`clear_all`], [`invalidate_tag`] and [`flush`] |
//! | move from `cached` or `moka` | [Migrating](guide::migrating) |
//!
//! The [`guide`] has the whole manual.
//!
//! # Features
//!
//! All features are off by default. Without them, the crate needs no async runtime, serde or C compiler.
//!
//! | feature | gives |
//! |---|---|
//! | `sqlite` | `store::Sqlite`, which keeps results in a file. Needs a C compiler |
//! | `sqlite-system` | the same, with the SQLite that the rest of the program links |
//! | `redis` | `store::Redis`, which keeps results in a Redis server or cluster, or behind sentinels |
//! | `redis-tls` | the same, and `rediss://` addresses. Needs a C compiler |
//! | `store` | the `store` option and the `Store` trait, without a back end |
//! | `tracing` | spans for runs and waits, and events for store errors |
//! | `metrics` | `record_metrics`, which exports each cache's statistics |
//! | `testing` | `testing::isolate`, which gives a test its own caches |
//! | `js` | expiry on `wasm32-unknown-unknown`, with the clock of a browser or Node.js |

#![deny(unsafe_code)]
#![warn(missing_docs)]
#![cfg_attr(docsrs, feature(doc_cfg))]

mod api;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod batch;
mod cache;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod call;
mod clock;
mod collections;
mod control;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod expansion;
mod file_stamp;
mod fork;
mod front_cache;
// The root package runs the code on these pages, because it has the dependencies for that.
#[cfg(all(doc, not(doctest)))]
pub mod guide;
mod identity;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod key;
#[cfg(all(test, memo_loom))]
mod orderings;

mod platform;
mod policy;
mod raw;
#[cfg(all(test, memo_shuttle))]
mod schedules;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod scoped;
mod stats;
#[cfg(feature = "store")]
#[clippy::msrv = "1.88"]
pub mod store;
mod sync;
#[cfg(feature = "testing")]
pub mod testing;
mod timer;
mod trace;
mod track;
mod unwind;
mod wait;

pub use memo_macros::memoize;

pub use crate::api::{Cache, CacheBuilder, Last, Slot};
pub use crate::clock::ManualClock;
#[cfg(feature = "metrics")]
pub use crate::control::record_metrics;
pub use crate::control::{
    AnyCache, caches, clear_all, configure, flush, flush_async, invalidate_tag, report,
};
pub use crate::file_stamp::FileStamp;
pub use crate::identity::Identity;
pub use crate::policy::Policy;
pub use crate::stats::{Cause, Entry, Source, Stats};
pub use crate::track::{untracked, untracked_async};

/// What the attribute's expansion uses. It is no part of the public API.
#[doc(hidden)]
pub mod __private {
    pub use std::boxed::Box;
    pub use std::marker::PhantomData;
    pub use std::ops::ControlFlow::{Break, Continue};
    pub use std::option::Option::{self, None, Some};
    pub use std::string::{String, ToString};
    pub use std::time::Duration;

    pub use crate::api::{LocalCache, LocalKeepAlive, LocalSite, Shareable, Site};
    pub use crate::batch::collection::BatchResult;
    pub use crate::batch::{Batch, Ids, again};
    pub use crate::call::job::{
        async_job, blocking_job, copied, copied_locally, local_job, moved, moved_locally, taking,
    };
    pub use crate::call::kept_body::{CannotKeep, arguments};
    pub use crate::call::outcome::{NotResult, ReturnShape, Stored, returns};
    pub use crate::call::tier::AwaitRelease;
    pub use crate::call::{BeforeBody, Call, Done, SourceRecorder, given};
    pub use crate::expansion::{Seconds, Unbound, key_type, lend, lent, marker, never, type_of};
    pub use crate::key::Query;
    pub use crate::key::borrows::borrows;
    pub use crate::key::choose::{arg, hashed};
    pub use crate::key::form::{ByEquality, ByHash, ByHashInStore, ByUser};
    pub use crate::key::statics::constant;
    pub use crate::platform::{need_alarm, need_clock, need_sweeper};
    pub use crate::scoped::ScopedSite;
    #[cfg(feature = "store")]
    pub use crate::store::tier::codec::stored;
    pub use crate::wait::{WaitMode, block_on};

    /// The words that `policy =` takes, for the compiler to suggest.
    #[allow(non_upper_case_globals)]
    pub mod policies {
        use crate::Policy;

        pub const adaptive: Policy = Policy::Adaptive;
        pub const lru: Policy = Policy::Lru;
        pub const cost: Policy = Policy::Cost;
    }
}
