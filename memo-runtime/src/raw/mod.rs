//! All of the crate's `unsafe` code, behind safe interfaces.
//!
//! It buys a hit that takes no lock and writes to no shared cache line ([`Table`]), a quicker one for
//! `Copy` types ([`Cells`]), a cache that is compiled once for all types ([`Owned`]), a quicker miss
//! ([`lock`], [`mark`], [`prefetch()`]), and the kernel's coarse clock ([`clock`]).

#![allow(unsafe_code)]

pub(crate) mod clock;
mod copies;
mod erased;
mod index;
mod lock;
mod mark;
mod pages;
mod prefetch;
mod readers;
mod slots;
mod table;
mod threads;

pub(crate) use copies::{Cells, Copied, Shortcut, Tag};
pub(crate) use erased::{Cloner, Contents, Owned, Ref, Same, cloner};
#[cfg(test)]
pub(crate) use mark::Mark;
pub(crate) use mark::Saturation;
pub(crate) use prefetch::prefetch;
pub(crate) use slots::{Incoming, Shape, Slot};
pub(crate) use table::{Entry, PRESENT, Pinned, Slots, Stranded, Table, Writer};
