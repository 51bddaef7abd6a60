//! A global allocator that counts heap bytes on request. While it is not counting, it adds only the
//! read of one flag to each allocation, which costs every contestant the same.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

static COUNTING: AtomicBool = AtomicBool::new(false);
static BYTES: AtomicIsize = AtomicIsize::new(0);
static PEAK: AtomicIsize = AtomicIsize::new(0);

/// The bytes that `work` leaves allocated, on any thread, as requested of the allocator.
///
/// ```
/// assert!(memo_benches::heap::kept_by(|| _ = std::hint::black_box(vec![0u8; 100]).leak()) >= 100.0);
/// ```
pub fn kept_by(work: impl FnOnce()) -> f64 {
    BYTES.store(0, Relaxed);
    COUNTING.store(true, Relaxed);
    work();
    COUNTING.store(false, Relaxed);
    BYTES.load(Relaxed) as f64
}

/// The most bytes that `work` has allocated at any one time.
///
/// ```
/// assert!(memo_benches::heap::peak_of(|| drop(std::hint::black_box(vec![0u8; 100]))) >= 100.0);
/// ```
pub fn peak_of(work: impl FnOnce()) -> f64 {
    PEAK.store(0, Relaxed);
    kept_by(work);
    PEAK.load(Relaxed) as f64
}

fn count(change: isize) {
    if COUNTING.load(Relaxed) {
        PEAK.fetch_max(BYTES.fetch_add(change, Relaxed) + change, Relaxed);
    }
}

struct Counter;

#[global_allocator]
static ALLOCATOR: Counter = Counter;

// SAFETY: every method passes its arguments to `System` unchanged, and returns what that returns.
unsafe impl GlobalAlloc for Counter {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        count(layout.size() as isize);
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        count(size as isize - layout.size() as isize);
        unsafe { System.realloc(block, layout, size) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-(layout.size() as isize));
        unsafe { System.dealloc(block, layout) }
    }
}
