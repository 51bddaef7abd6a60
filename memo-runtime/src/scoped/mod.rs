//! Caches that live for one outermost call on one thread.
//!
//! Nobody else can reach one, so it has no lock, no pending entries and no waiters.

mod bound;
mod call;
mod scope;
mod table;

pub use call::{ScopedCall, ScopedSite};
