//! Memoize any function with one attribute.
//!
//! ```
//! use memo_runtime::memoize;
//!
//! #[memoize(capacity = 1000)]
//! fn fibonacci(n: u64) -> u64 {
//!     if n < 2 { n } else { fibonacci(n - 1) + fibonacci(n - 2) }
//! }
//!
//! assert_eq!(fibonacci(90), 2_880_067_194_370_816_120);
//! ```
//!
//! The function keeps its signature, and may be `async`, generic or a method. Concurrent callers
//! with equal keys share one run, and an `Err` is not kept. A hit skips the body, side effects and
//! all, and returns a clone. Without `capacity` or an expiry, the cache grows with every new key.
//!
//! [`memoize`] lists every option. [`Cache`], [`Last`] and [`Slot`] are caches that you own.
//! [`caches`], [`report`], [`configure`], [`clear_all`] and [`invalidate_tag`] work on all of a
//! process's caches, and [`flush`] waits for their background work.
//!
//! # Features
//!
//! None is on by default, and without them the crate needs no async runtime, serde or C compiler.
//!
//! | feature | gives |
//! |---|---|
//! | `sqlite` | `store::Sqlite`, a second tier in a file. Needs a C compiler |
//! | `sqlite-system` | the same, on whichever SQLite the rest of the program links |
//! | `redis` | `store::Redis`, a second tier in a Redis server or cluster, or behind sentinels |
//! | `redis-tls` | that, and `rediss://` addresses. Needs a C compiler |
//! | `store` | the `store` option and the `Store` trait, without a back end |
//! | `tracing` | spans for runs and waits, and events for store errors |
//! | `metrics` | `record_metrics`, which exports each cache's statistics |
//! | `testing` | `testing::isolate`, which gives a test caches of its own |
//! | `js` | on `wasm32-unknown-unknown`, the clock of a browser or Node.js, for expiry |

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
