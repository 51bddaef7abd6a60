//! Checks that run the real code under many thread schedules, with shuttle. `docs/testing.md` says
//! how to run them. This file has the tools that all the checks share.
//!
//! Shuttle runs all the threads of a check on one thread of the system, and switches between them
//! only at the primitives of [`crate::sync`]. So the checks keep their own counts in the standard
//! library's types, which add no switches.

mod cycles;
mod front_cache;
mod last;
mod read_buffer;
mod removals;
mod runs;
mod servers;
mod shard_lock;
mod table;
mod tracking;
mod usual_miss;
mod validity;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::RefCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};
use shuttle::{Config, Runner, thread};

use crate::raw::prefer_slot;
use crate::sync::random;

const SEED: u64 = 1;
/// How many reader slots a cache has under shuttle.
const READER_SLOTS: usize = 2;
/// How many schedules each scheduler tries. `MEMO_EFFORT` multiplies this.
const SCHEDULES: usize = 200;

/// Runs `check` under many schedules. Some switch threads at random, and the others at only one, two
/// or three well-spread points. Every [`Value`] must have been dropped when `check` returns.
fn explore(check: impl Fn() + Clone + Send + Sync + 'static) {
    explore_times(1, check);
}

/// As [`explore`], with `times` as many schedules, for a race that needs a switch at one exact step.
fn explore_times(times: usize, check: impl Fn() + Clone + Send + Sync + 'static) {
    let effort = std::env::var("MEMO_EFFORT").map_or(Ok(1), |text| text.parse::<usize>());
    let schedules = SCHEDULES * times * effort.expect("MEMO_EFFORT is a whole number");
    let random: Box<dyn Scheduler + Send> =
        Box::new(RandomScheduler::new_from_seed(SEED, schedules));
    let sparse = (2..=4).map(|depth| -> Box<dyn Scheduler + Send> {
        Box::new(PctScheduler::new_from_seed(SEED + depth as u64, depth, schedules))
    });
    for scheduler in sparse.chain([random]) {
        let mut config = Config::new();
        config.silence_warnings = true;
        config.stack_size = 1 << 20;
        let check = check.clone();
        Runner::new(scheduler, config).run(move || {
            VALUES.take();
            check();
            assert_eq!(Value::alive(), [], "values were never dropped");
        });
    }
}

/// Runs each closure on a thread of its own, and waits for them all. Each thread starts with a
/// random preferred reader slot.
fn together(threads: &[&(dyn Fn() + Sync)]) {
    thread::scope(|scope| {
        for thread in threads {
            scope.spawn(move || {
                prefer_slot(random() as usize % READER_SLOTS);
                thread();
            });
        }
    });
}

/// Lets the scheduler run another thread here, as slow user code would. Half the time this yields,
/// which forces a switch even in a schedule that has few.
fn pause() {
    if random() % 2 == 0 { thread::yield_now() } else { thread::sleep(Duration::ZERO) }
}

/// A counter that threads share. Using it adds no point at which shuttle can switch threads.
#[derive(Default)]
struct Count {
    count: AtomicU32,
}

impl Count {
    /// Adds one, and returns the previous count.
    fn add(&self) -> u32 {
        self.count.fetch_add(1, SeqCst)
    }

    fn get(&self) -> u32 {
        self.count.load(SeqCst)
    }
}

thread_local! {
    /// The number in each [`Value`] of this schedule, by its serial. A dropped value leaves `None`.
    static VALUES: RefCell<Vec<Option<u32>>> = const { RefCell::new(Vec::new()) };
}

/// A number that is slow to clone. It panics if it is used after its drop, or dropped twice.
struct Value {
    serial: usize,
}

impl Value {
    fn new(number: u32) -> Self {
        VALUES.with_borrow_mut(|all| {
            all.push(Some(number));
            Self { serial: all.len() - 1 }
        })
    }

    fn number(&self) -> u32 {
        VALUES.with_borrow(|all| all[self.serial]).expect("a value was used after its drop")
    }

    /// The numbers of all the values that exist, sorted.
    fn alive() -> Vec<u32> {
        let mut alive: Vec<u32> = VALUES.with_borrow(|all| all.iter().flatten().copied().collect());
        alive.sort_unstable();
        alive
    }
}

impl Clone for Value {
    fn clone(&self) -> Self {
        let original = std::mem::ManuallyDrop::new(Self { serial: self.serial });
        pause();
        assert_eq!(std::hint::black_box(self).serial, original.serial, "a value was overwritten");
        Self::new(original.number())
    }
}

impl Drop for Value {
    fn drop(&mut self) {
        let number = VALUES.with_borrow_mut(|all| all.get_mut(self.serial).and_then(Option::take));
        assert!(number.is_some() || std::thread::panicking(), "a value was dropped twice");
    }
}

/// An allocator that overwrites memory as it is freed. Shuttle's atomics check their own state, so
/// an atomic that is used after it was freed panics.
struct PoisoningAllocator;

#[global_allocator]
static ALLOCATOR: PoisoningAllocator = PoisoningAllocator;

// SAFETY: Every request goes on to the system's allocator, which upholds the trait's contract.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for PoisoningAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: The caller makes the promises that `System.alloc` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: `System` allocated the block with this layout, and its owner has given it up.
        unsafe {
            block.write_bytes(0xaa, layout.size());
            System.dealloc(std::hint::black_box(block), layout);
        }
    }
}
