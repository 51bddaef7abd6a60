//! All of the crate's `unsafe` code, behind safe interfaces.
//!
//! It buys a hit that writes to no shared cache line and clones its value outside any lock
//! ([`Table`]), a [`slab`] that is compiled once for all [`Types`], a quick way from a `static` to its
//! cache ([`marked`]), two instructions ([`cpu`]), the kernel's coarse clock ([`clock`]), and word of a
//! fork ([`process`]). [`seats`] and [`lock`] are safe code, on which the table's soundness rests.

#![allow(unsafe_code)]

pub(crate) mod clock;
mod cpu;
mod lock;
mod marked;
pub(crate) mod process;
mod seats;
mod slab;
mod table;
mod types;

pub(crate) use cpu::{positions, prefetch};
pub(crate) use marked::{LocalMarked, Mark, Marked, SharedMarked};
#[cfg(all(test, memo_shuttle))]
pub(crate) use seats::move_to_seat;
pub(crate) use seats::{Seats, usual_seat};
pub(crate) use slab::{Entry, Header, Ready, Room, Shape, Slab, State};
pub(crate) use table::{Collect, Entries, Guard, Held, Table};
pub(crate) use types::{Contents, Types};
