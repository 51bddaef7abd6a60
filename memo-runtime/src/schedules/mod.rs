//! The real code, run by shuttle under many thread schedules. See `docs/testing.md`.
//!
//! Shuttle runs all the threads of a check on one thread of the system, and switches between them
//! only at the primitives of [`crate::sync`]. So the checks keep their own counts in the standard
//! library's types, which add no switches.

mod copies;
mod cycles;
mod reads;
mod removals;
mod runs;
mod seats;
mod servers;
mod table;
mod tracking;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::RefCell;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shuttle::scheduler::{PctScheduler, RandomScheduler, Scheduler};
use shuttle::{Config, Runner, thread};

use crate::raw::move_to_seat;
use crate::sync::random;

const SEED: u64 = 1;
/// How many seats a cache has here.
const SEATS: usize = 2;
/// For each scheduler, times `MEMO_EFFORT`.
const SCHEDULES: usize = 200;

/// Runs `check` with switches at random, and with only one, two or three at well-spread points.
/// Every [`Value`] must be gone by its end.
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

/// Runs each closure on a thread of its own, to the end. Each begins at a seat of chance's choosing.
fn together(threads: &[&(dyn Fn() + Sync)]) {
    thread::scope(|scope| {
        for thread in threads {
            scope.spawn(move || {
                move_to_seat(random() as usize % SEATS);
                thread();
            });
        }
    });
}

/// Lets the scheduler run another thread here. Half the time it urges that, which even a schedule of
/// few switches heeds.
fn pause() {
    if random() % 2 == 0 { thread::yield_now() } else { thread::sleep(Duration::ZERO) }
}

#[derive(Default)]
struct Count(AtomicU32);

impl Count {
    /// Returns the count before.
    fn add(&self) -> u32 {
        self.0.fetch_add(1, SeqCst)
    }

    fn get(&self) -> u32 {
        self.0.load(SeqCst)
    }
}

thread_local! {
    /// The number in each value that this schedule has made, until it is dropped.
    static VALUES: RefCell<Vec<Option<u32>>> = const { RefCell::new(Vec::new()) };
}

/// A number that is slow to clone, and notices being used after its drop or dropped twice.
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

    /// The numbers of all values that exist, in order.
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

/// Overwrites memory as it is freed. Shuttle's atomics check their own state, so one that is used
/// afterwards panics.
struct Scribbler;

#[global_allocator]
static ALLOCATOR: Scribbler = Scribbler;

// SAFETY: it passes every request on, and writes only to a block that its owner has given up.
#[allow(unsafe_code)]
unsafe impl GlobalAlloc for Scribbler {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            block.write_bytes(0xaa, layout.size());
            System.dealloc(std::hint::black_box(block), layout);
        }
    }
}
