//! Containers that are indexed by a 32-bit entry id, and know nothing of keys and values.
//!
//! Eviction policies, expiry and tags keep their data in these containers, beside the entries. A
//! cache that does not use an option therefore pays no memory for it.

mod arena;
mod column;
mod heap;
mod list;

pub(crate) use arena::{Arena, ArenaId};
pub(crate) use column::Column;
pub(crate) use heap::Heap;
pub(crate) use list::{Links, List};
