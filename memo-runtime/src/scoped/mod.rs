//! The caches of functions with the `scoped` option, each of which lives for one outermost call.
//!
//! Only one thread can reach such a cache, so it needs no lock, no pending entries and no waiters,
//! and does not use the sharded core. [`call`] finds or opens the [`scope`] of a call. A scope
//! keeps its entries in a [`table`], and enforces its [`capacity`] if it has one.

mod call;
mod capacity;
mod scope;
mod table;

pub use call::ScopedSite;
