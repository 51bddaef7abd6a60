//! Surviving `fork`, which copies the memory of a process and only one of its threads.
//!
//! A fork first waits until all of our own threads are [`idle`], so that none leaves the child a
//! held lock. The child starts the lasting ones again, and forgets what the others were doing.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicUsize};
use std::sync::{Mutex, Once, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::raw;

/// A thread that hangs, as in a user's store, holds a fork up no longer than this.
const PATIENCE: Duration = Duration::from_secs(2);
/// Most children call `exec` at once, and should do nothing else before.
const HEAD_START: Duration = Duration::from_millis(50);

type Lasting = (&'static str, &'static (dyn Fn() + Sync));

/// Called when our threads have stopped for a fork.
pub(crate) static BEFORE_FORK: OnceLock<fn()> = OnceLock::new();
static GENERATION: AtomicU32 = AtomicU32::new(0);
/// How many threads a fork must wait for.
static BUSY: AtomicUsize = AtomicUsize::new(0);
/// How many threads are about to fork.
static FORKING: AtomicUsize = AtomicUsize::new(0);
/// How many [`Finite`]s there are.
static FINITE: AtomicUsize = AtomicUsize::new(0);
static LASTING: Mutex<Vec<Lasting>> = Mutex::new(Vec::new());

thread_local! {
    /// Whether this thread counts in `BUSY`.
    static COUNTED: Cell<bool> = const { Cell::new(false) };
}

/// How many forks have led to this process since [`watch`] was first called.
#[inline]
pub(crate) fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// Starts a thread of our own, and returns whether the system had one to give.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> bool {
    watch();
    // A thread takes locks of the standard library as it starts.
    let busy = Busy::new();
    let counted = move || {
        let _busy = busy;
        COUNTED.set(true);
        give_way();
        work();
    };
    thread::Builder::new().name(name.into()).spawn(counted).is_ok()
}

/// As [`spawn`], for `work` that never ends. Every child of this process runs it too.
pub(crate) fn spawn_lasting(
    name: &'static str,
    work: impl Fn() + Copy + Send + Sync + 'static,
) -> bool {
    let _busy = Busy::new();
    let started = spawn(name, work);
    if started {
        LASTING
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .push((name, Box::leak(Box::new(work))));
    }
    started
}

/// Lets a fork happen during `wait`, which must take no lock that a child could need.
pub(crate) fn idle<T>(wait: impl FnOnce() -> T) -> T {
    if !COUNTED.get() {
        return wait();
    }
    BUSY.fetch_sub(1, SeqCst);
    let outcome = wait();
    loop {
        BUSY.fetch_add(1, SeqCst);
        if FORKING.load(SeqCst) == 0 {
            return outcome;
        }
        BUSY.fetch_sub(1, SeqCst);
        thread::sleep(Duration::from_millis(1));
    }
}

/// For a thread that may never run out of work.
pub(crate) fn give_way() {
    idle(|| ());
}

pub(crate) fn sleep(pause: Duration) {
    idle(|| thread::sleep(pause));
}

/// Holds forks back while it lives.
pub(crate) struct Busy(());

impl Busy {
    fn new() -> Self {
        BUSY.fetch_add(1, SeqCst);
        Self(())
    }

    /// `None` if a fork is under way.
    #[cfg(feature = "sqlite-system")]
    pub(crate) fn try_new() -> Option<Self> {
        Some(Self::new()).filter(|_| FORKING.load(SeqCst) == 0)
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        BUSY.fetch_sub(1, SeqCst);
    }
}

/// Marks work that is sure to end, so that a fork does not take its thread for one that hangs.
/// The thread must not be [`idle`] meanwhile.
#[cfg(feature = "sqlite-system")]
pub(crate) struct Finite(());

#[cfg(feature = "sqlite-system")]
impl Finite {
    pub(crate) fn begin() -> Self {
        FINITE.fetch_add(1, SeqCst);
        Self(())
    }
}

#[cfg(feature = "sqlite-system")]
impl Drop for Finite {
    fn drop(&mut self) {
        FINITE.fetch_sub(1, SeqCst);
    }
}

/// Takes notice of forks from now on.
pub(crate) fn watch() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| raw::process::at_fork(before, in_parent, in_child));
}

extern "C" fn before() {
    FORKING.fetch_add(1, SeqCst);
    let mut start = Instant::now();
    while BUSY.load(SeqCst) > usize::from(COUNTED.get()) && start.elapsed() < PATIENCE {
        thread::sleep(Duration::from_micros(100));
        if FINITE.load(SeqCst) > 0 {
            start = Instant::now();
        }
    }
    if let Some(hook) = BEFORE_FORK.get() {
        hook();
    }
}

extern "C" fn in_parent() {
    FORKING.fetch_sub(1, SeqCst);
}

extern "C" fn in_child() {
    GENERATION.fetch_add(1, SeqCst);
    BUSY.store(usize::from(COUNTED.get()), SeqCst);
    FORKING.store(0, SeqCst);
    FINITE.store(0, SeqCst);
    let Ok(lasting) = LASTING.try_lock() else { return };
    for &(name, work) in lasting.iter() {
        spawn(name, move || {
            sleep(HEAD_START);
            work();
        });
    }
}
