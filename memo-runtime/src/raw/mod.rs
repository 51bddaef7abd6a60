//! All of the crate's `unsafe` code, behind safe interfaces.
//!
//! It buys three things on a hit: a look-up that writes to no shared cache line ([`Table`]), a
//! downcast without a virtual call ([`Erased`]), and the kernel's coarse clock ([`clock`]).

#![allow(unsafe_code)]

pub(crate) mod clock;
mod erased;
mod index;
mod readers;
mod table;

pub(crate) use erased::{Erased, Identified};
pub(crate) use table::{PRESENT, Pinned, Slot, Slots, Table, Writer};
