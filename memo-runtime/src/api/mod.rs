//! The places where a cache can live, which are the entry points of every call.
//!
//! - [`site`] is the `static` in a memoized function, shared by all threads.
//! - [`local`] replaces that `static` under the `local` option, with a cache for each thread.
//! - [`cache`] and [`last`] are the caches that a user owns.
//!
//! Each of them finds or creates a `Core`, and hands the call on to the `call` module.

mod cache;
mod last;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod local;
#[allow(missing_docs, reason = "reached only through `__private`")]
mod site;

pub use cache::{Cache, CacheBuilder};
pub use last::{Last, Slot};
#[cfg(feature = "testing")]
pub(crate) use local::forget_local_caches;
pub use local::{LocalCache, LocalKeepAlive, LocalSite};
pub(crate) use site::Configure;
pub use site::{Shareable, Site};
