//! Containers of entry ids, which know nothing of keys and values.

mod arena;
mod column;
mod heap;
mod list;

pub(crate) use arena::{Arena, Id};
pub(crate) use column::Column;
pub(crate) use heap::Heap;
pub(crate) use list::{Links, List};
