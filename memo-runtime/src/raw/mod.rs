//! All of the crate's `unsafe` code, behind safe interfaces.
//!
//! - [`table`] stores the entries. A hit on it writes to no shared cache line and clones its value
//!   outside any lock, and its code is compiled once for all key and value types.
//! - [`erased`] leads from a function's `static` to its cache with one comparison.
//! - [`os`] has what the standard library does not offer: two processor instructions, the kernel's
//!   coarse clock, locks on files, and hooks for `fork` and `exit`.

#![allow(unsafe_code)]

mod erased;
mod os;
mod table;

pub(crate) use erased::{Erased, LocalErased, SharedErased, TypeKey};
pub(crate) use os::cpu::{matching_bytes, prefetch};
#[cfg(feature = "sqlite-system")]
pub(crate) use os::file_lock;
pub(crate) use os::{clock, process};
#[cfg(all(test, any(memo_shuttle, memo_loom)))]
pub(crate) use table::prefer_slot;
pub(crate) use table::{
    CellGuard, EntryRef, HazardCell, Header, OwnsEntries, Protected, RawGuard, RawTable,
    ReaderSlot, ReaderSlots, ReadyEntry, Reclaim, Removed, ShardReader, Slab, SlabMut, SlotLayout,
    SlotState, SlotTypes, UninitSlot, preferred_slot,
};
