//! Counts the hits on the front cache exactly, without an atomic increment.
//!
//! The counters form a grid, in which each thread has a row and each cache has a column. Only one
//! thread writes to a counter, so a plain load and store are enough. A cache's hits are the sum of
//! its column. When a thread ends, its row keeps its counts and passes to the next new thread.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64};

use once_cell::sync::OnceCell;

use crate::sync::thread_local;

const COLUMNS: usize = 512;
/// All the caches that keep no statistics share this column, whose sum means nothing.
const UNCOUNTED_COLUMN: usize = 0;

/// The counters of one thread, as a link in the list of all rows.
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

/// The head of the list of rows. The list grows to the largest number of threads that have needed a
/// row at the same time.
static FIRST_ROW: Row = Row::new();
static COLUMNS_TAKEN: [AtomicBool; COLUMNS] = [const { AtomicBool::new(false) }; COLUMNS];
/// A hint that no column is free. Without it, a cache that has no column would search on every hit.
static ALL_COLUMNS_TAKEN: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// This thread's row. It is kept apart from `ROW_GUARD`, because a thread-local without a
    /// destructor is faster to read.
    static ROW: Cell<Option<&'static Row>> = const { Cell::new(None) };
    static ROW_GUARD: RowGuard = RowGuard::take();
}

/// Sets `flag`, and returns true if this call was the one that set it.
fn try_take(flag: &AtomicBool) -> bool {
    !flag.load(Relaxed) && !flag.swap(true, Acquire)
}

/// Gives a row back when its thread ends.
struct RowGuard {
    row: &'static Row,
}

impl RowGuard {
    /// Takes the first free row, and adds one to the list if none is free.
    fn take() -> Self {
        let mut row = &FIRST_ROW;
        while !try_take(&row.taken) {
            row = row.next.get_or_init(|| Box::new(Row::new()));
        }
        Self { row }
    }
}

impl Drop for RowGuard {
    fn drop(&mut self) {
        let _ = ROW.try_with(|row| row.set(None));
        self.row.taken.store(false, Release);
    }
}

/// Gives this thread a row, unless it is already ending.
fn take_row() {
    let _ = ROW_GUARD.try_with(|guard| ROW.with(|row| row.set(Some(guard.row))));
}

fn column_sum(column: usize) -> u64 {
    let rows = std::iter::successors(Some(&FIRST_ROW), |row| row.next.get().map(|next| &**next));
    rows.map(|row| row.hits[column].load(Relaxed)).sum()
}

/// One cache's column, which becomes free again when this is dropped.
pub(super) struct HitCounter {
    column: usize,
    /// The sum that the column's earlier owners left in it.
    initial_sum: u64,
}

impl HitCounter {
    /// Takes a column, or returns `None` if all are taken. A cache that is not `counted` needs none.
    pub(super) fn new(counted: bool) -> Option<Self> {
        if !counted {
            return Some(Self { column: UNCOUNTED_COLUMN, initial_sum: 0 });
        }
        if ALL_COLUMNS_TAKEN.load(Relaxed) {
            return None;
        }
        let column =
            (UNCOUNTED_COLUMN + 1..COLUMNS).find(|&column| try_take(&COLUMNS_TAKEN[column]));
        ALL_COLUMNS_TAKEN.store(column.is_none(), Relaxed);
        column.map(|column| Self { column, initial_sum: column_sum(column) })
    }

    /// Counts a hit. Returns false, and counts nothing, if this thread has no row. The thread then
    /// takes one for its next hit.
    #[inline]
    pub(super) fn try_count(&self) -> bool {
        let Some(row) = ROW.with(Cell::get) else {
            take_row();
            return false;
        };
        // The remainder changes nothing, but saves a bounds check.
        let hits = &row.hits[self.column % COLUMNS];
        hits.store(hits.load(Relaxed) + 1, Relaxed);
        true
    }

    pub(super) fn total(&self) -> u64 {
        column_sum(self.column) - self.initial_sum
    }
}

impl Drop for HitCounter {
    fn drop(&mut self) {
        if self.column != UNCOUNTED_COLUMN {
            COLUMNS_TAKEN[self.column].store(false, Release);
            ALL_COLUMNS_TAKEN.store(false, Relaxed);
        }
    }
}
