//! Values that say which call they answer and when they were made, and the memory in use.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicIsize};

/// Each part is below 2³².
#[derive(Clone, Copy, Debug)]
pub struct Stamp {
    /// Stands for both the cache and the key.
    pub subject: u64,
    /// The version of the source that the run saw.
    pub version: u64,
}

pub trait Value: Clone + Send + Sync + 'static {
    const COUNTED: bool = false;

    fn new(stamp: Stamp) -> Self;
    fn stamp(&self) -> Stamp;
}

impl Value for u64 {
    fn new(stamp: Stamp) -> Self {
        stamp.subject << 32 | stamp.version
    }

    fn stamp(&self) -> Stamp {
        Stamp { subject: self >> 32, version: self & u64::from(u32::MAX) }
    }
}

impl<const N: usize> Value for [u64; N] {
    fn new(stamp: Stamp) -> Self {
        [Value::new(stamp); N]
    }

    fn stamp(&self) -> Stamp {
        assert_eq!(*self, [self[0]; N], "a value was torn");
        self[0].stamp()
    }
}

/// Unlike an array, it has copies that are read without a lock.
impl Value for (u64, u64, u64) {
    fn new(stamp: Stamp) -> Self {
        <[u64; 3]>::new(stamp).into()
    }

    fn stamp(&self) -> Stamp {
        <[u64; 3]>::from(*self).stamp()
    }
}

/// How many values of type [`Counted`] exist.
pub static COUNTED: AtomicI64 = AtomicI64::new(0);

/// On the heap, where a memory checker sees any use after its drop.
pub struct Counted(Box<[u64; 2]>);

impl Value for Counted {
    const COUNTED: bool = true;

    fn new(stamp: Stamp) -> Self {
        COUNTED.fetch_add(1, Relaxed);
        Self(Box::new(Value::new(stamp)))
    }

    fn stamp(&self) -> Stamp {
        self.0.stamp()
    }
}

impl Clone for Counted {
    fn clone(&self) -> Self {
        // Gives a writer time to remove the entry from under this reader.
        if fastrand::u8(..) == 0 {
            std::thread::yield_now();
        }
        Self::new(self.stamp())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        COUNTED.fetch_sub(1, Relaxed);
        *self.0 = [0, 1];
        std::hint::black_box(&self.0);
    }
}

pub static HEAP_BYTES: AtomicIsize = AtomicIsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every request is passed to `System` unchanged.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP_BYTES.fetch_add(layout.size().cast_signed(), Relaxed);
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HEAP_BYTES.fetch_sub(layout.size().cast_signed(), Relaxed);
        unsafe { System.dealloc(pointer, layout) }
    }
}
