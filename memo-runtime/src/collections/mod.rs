//! Containers of entry ids, which know nothing of keys and values.

mod column;
mod heap;
mod list;

pub(crate) use column::Column;
pub(crate) use heap::Heap;
pub(crate) use list::{Links, List};
