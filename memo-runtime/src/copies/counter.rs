//! Counts hits on copies with plain stores: each thread has a row of counters, and each cache a
//! column. A row goes to another thread when its own ends, counts and all.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::sync::OnceCell;

use crate::sync::thread_local;

const COLUMNS: usize = 512;
/// The column of the caches that have no statistics.
const UNREAD: usize = 0;

#[repr(align(64))]
struct Row {
    hits: [AtomicU64; COLUMNS],
    taken: AtomicBool,
    next: OnceCell<Box<Row>>,
}

impl Row {
    const fn new() -> Self {
        let hits = [const { AtomicU64::new(0) }; COLUMNS];
        Self { hits, taken: AtomicBool::new(false), next: OnceCell::new() }
    }
}

/// As many as there have ever been threads that needed one at once.
static ROWS: Row = Row::new();
static COLUMNS_TAKEN: [AtomicBool; COLUMNS] = [const { AtomicBool::new(false) }; COLUMNS];
/// Spares the hits of a cache that has none a search for a free column. It is only a hint.
static ALL_TAKEN: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// Apart from `LEASE`, because a variable with no destructor is quicker to read.
    static ROW: Cell<Option<&'static Row>> = const { Cell::new(None) };
    static LEASE: Lease = Lease::take();
}

fn take(flag: &AtomicBool) -> bool {
    !flag.load(Relaxed) && !flag.swap(true, Acquire)
}

/// Gives the row back when its thread ends.
struct Lease(&'static Row);

impl Lease {
    fn take() -> Self {
        let mut row = &ROWS;
        while !take(&row.taken) {
            row = row.next.get_or_init(|| Box::new(Row::new()));
        }
        Self(row)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = ROW.try_with(|row| row.set(None));
        self.0.taken.store(false, Release);
    }
}

#[inline]
pub(super) fn prepare_thread() {
    #[cold]
    fn take_row() {
        let _ = LEASE.try_with(|lease| ROW.with(|row| row.set(Some(lease.0))));
    }
    if ROW.with(Cell::get).is_none() {
        take_row();
    }
}

fn sum(column: usize) -> u64 {
    let rows = std::iter::successors(Some(&ROWS), |row| row.next.get().map(|next| &**next));
    rows.map(|row| row.hits[column].load(Relaxed)).sum()
}

/// A column, until this is dropped.
pub(super) struct Counter {
    column: usize,
    /// What the column's earlier owners counted.
    before: u64,
}

impl Counter {
    /// `None` if every column is taken.
    pub(super) fn new(counted: bool) -> Option<Self> {
        if !counted {
            return Some(Self { column: UNREAD, before: 0 });
        }
        if ALL_TAKEN.load(Relaxed) {
            return None;
        }
        let column = (UNREAD + 1..COLUMNS).find(|&column| take(&COLUMNS_TAKEN[column]));
        ALL_TAKEN.store(column.is_none(), Relaxed);
        column.map(|column| Self { column, before: sum(column) })
    }

    /// Returns false if this thread has no row.
    #[inline]
    pub(super) fn count(&self) -> bool {
        let Some(row) = ROW.with(Cell::get) else { return false };
        let hits = &row.hits[self.column % COLUMNS];
        hits.store(hits.load(Relaxed) + 1, Relaxed);
        true
    }

    pub(super) fn total(&self) -> u64 {
        sum(self.column) - self.before
    }
}

impl Drop for Counter {
    fn drop(&mut self) {
        if self.column != UNREAD {
            COLUMNS_TAKEN[self.column].store(false, Release);
            ALL_TAKEN.store(false, Relaxed);
        }
    }
}
