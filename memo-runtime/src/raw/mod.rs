//! All of the crate's `unsafe` code, behind safe interfaces.
//!
//! It buys a hit that takes no lock and writes to no shared cache line ([`Table`]), a cache that is
//! compiled once for all types ([`Owned`]), and the kernel's coarse clock ([`clock`]).

#![allow(unsafe_code)]

pub(crate) mod clock;
mod erased;
mod index;
mod readers;
mod slots;
mod table;

pub(crate) use erased::{Cloner, Contents, Owned, Ref, Same, cloner};
pub(crate) use slots::{Shape, Slot};
pub(crate) use table::{Entry, Held, PRESENT, Pinned, Slots, Table, Writer};
