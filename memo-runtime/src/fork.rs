//! Keeps the crate's background threads and locks usable across `fork`.
//!
//! `fork` copies all of a process's memory but only the calling thread. A lock that another thread
//! holds at that moment stays locked in the child for ever. So a fork first waits until each of the
//! crate's threads is [`idle`], which means that it holds no lock. The child uses [`generation`] to
//! recognise and discard the work of threads that it does not have.
//!
//! The fork handler starts no thread. Most children only call `exec`, and some system calls that
//! they make first, such as `unshare`, fail in a process with several threads. The lasting threads
//! start again in [`resume`], when the child first uses a cache.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex, Once, OnceLock, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use crate::raw;

/// The longest that a fork waits for a busy thread, which may be hanging in a user's store.
const MAX_FORK_DELAY: Duration = Duration::from_secs(2);

/// The work of a thread that a forked child restarts.
type LastingWork = Arc<dyn Fn() + Send + Sync>;

/// A thread that [`spawn_lasting`] started, and that has not ended.
struct LastingThread {
    name: &'static str,
    work: LastingWork,
    /// The [`generation`] of the process that has the thread.
    generation: u32,
}

/// The values of [`THREAD_PHASE`].
const RUNNING: u8 = 0;
const STOPPED_BY_FORK: u8 = 1;
const RESUMING: u8 = 2;

/// A hook that runs in the child's fork handler. It must not wait for a lock or start a thread.
pub(crate) static IN_CHILD: OnceLock<fn()> = OnceLock::new();
/// A hook that runs on a child's first use of a cache, before that use goes on. It must not panic.
pub(crate) static BEFORE_RESUME: OnceLock<fn()> = OnceLock::new();
/// A hook that runs just before a fork, once the background threads have paused.
pub(crate) static BEFORE_FORK: OnceLock<fn()> = OnceLock::new();
static GENERATION: AtomicU32 = AtomicU32::new(0);
/// How many threads a fork must wait for.
static BUSY_THREADS: AtomicUsize = AtomicUsize::new(0);
/// How many threads are about to fork.
static FORKING_THREADS: AtomicUsize = AtomicUsize::new(0);
/// How many `FiniteWork` guards exist.
static FINITE_WORK: AtomicUsize = AtomicUsize::new(0);
static LASTING_THREADS: Mutex<Vec<LastingThread>> = Mutex::new(Vec::new());
/// Whether this process has its lasting threads. This is not a lock, which a fork could leave held.
static THREAD_PHASE: AtomicU8 = AtomicU8::new(RUNNING);

thread_local! {
    /// Whether [`spawn`] started this thread, which then counts in `BUSY_THREADS` unless it is
    /// idle.
    static IS_BACKGROUND_THREAD: Cell<bool> = const { Cell::new(false) };
    /// Whether this thread is inside [`resume`], whose hook may run user code that uses a cache.
    static IS_RESUMING: Cell<bool> = const { Cell::new(false) };
}

/// Returns how many forks have led to this process since [`watch`] was first called. State that was
/// made in an earlier generation belongs to a parent process.
#[inline]
pub(crate) fn generation() -> u32 {
    GENERATION.load(Relaxed)
}

/// Starts a background thread that forks wait for. Returns false if the system cannot start one.
pub(crate) fn spawn(name: &str, work: impl FnOnce() + Send + 'static) -> bool {
    watch();
    // A thread takes locks in the standard library while it starts, so it is busy from now on.
    let busy = BusyGuard::new();
    let counted = move || {
        let _busy = busy;
        IS_BACKGROUND_THREAD.set(true);
        give_way();
        work();
    };
    thread::Builder::new().name(name.into()).spawn(counted).is_ok()
}

/// As [`spawn`], for long-lived `work`. Until `work` returns, [`resume`] restarts the thread in
/// every forked child.
pub(crate) fn spawn_lasting(name: &'static str, work: impl Fn() + Send + Sync + 'static) -> bool {
    let _busy = BusyGuard::new();
    let work: LastingWork = Arc::new(work);
    let own_work = Arc::clone(&work);
    // The list stays locked, so that a thread which ends at once cannot look for itself too early.
    let mut lasting = LASTING_THREADS.lock().unwrap_or_else(PoisonError::into_inner);
    let started = spawn(name, move || run_lasting(&own_work));
    if started {
        lasting.push(LastingThread { name, work, generation: generation() });
    }
    started
}

/// The main function of a lasting thread.
fn run_lasting(work: &LastingWork) {
    work();
    let mut lasting = LASTING_THREADS.lock().unwrap_or_else(PoisonError::into_inner);
    lasting.retain(|thread| !Arc::ptr_eq(&thread.work, work));
}

/// Starts the lasting threads, if this is a forked child that has not done so. Every use of a cache
/// that needs those threads calls this first, with no lock held.
#[inline]
pub(crate) fn resume() {
    if THREAD_PHASE.load(Acquire) != RUNNING {
        resume_slow();
    }
}

fn resume_slow() {
    // The hook waits for background threads, so they must not wait for the hook.
    if IS_RESUMING.get() || IS_BACKGROUND_THREAD.get() {
        return;
    }
    if THREAD_PHASE.compare_exchange(STOPPED_BY_FORK, RESUMING, SeqCst, SeqCst).is_err() {
        // Until the other thread has finished, memory may hold entries that have been invalidated.
        while THREAD_PHASE.load(SeqCst) == RESUMING {
            thread::sleep(Duration::from_micros(100));
        }
        return;
    }
    if let Some(hook) = BEFORE_RESUME.get() {
        IS_RESUMING.set(true);
        hook();
        IS_RESUMING.set(false);
    }
    restart_lasting_threads();
    THREAD_PHASE.store(RUNNING, SeqCst);
}

fn restart_lasting_threads() {
    let _busy = BusyGuard::new();
    let mut lasting = LASTING_THREADS.lock().unwrap_or_else(PoisonError::into_inner);
    for thread in lasting.iter_mut().filter(|thread| thread.generation != generation()) {
        thread.generation = generation();
        let work = Arc::clone(&thread.work);
        spawn(thread.name, move || run_lasting(&work));
    }
}

/// Whether [`spawn`] started this thread.
#[cfg(feature = "store")]
pub(crate) fn is_background_thread() -> bool {
    IS_BACKGROUND_THREAD.get()
}

/// Calls `wait`, and allows forks meanwhile. `wait` must take no lock that a child could need. If a
/// fork is in progress when `wait` returns, this waits for the fork to finish.
pub(crate) fn idle<T>(wait: impl FnOnce() -> T) -> T {
    if !IS_BACKGROUND_THREAD.get() {
        return wait();
    }
    BUSY_THREADS.fetch_sub(1, SeqCst);
    let outcome = wait();
    loop {
        BUSY_THREADS.fetch_add(1, SeqCst);
        if FORKING_THREADS.load(SeqCst) == 0 {
            return outcome;
        }
        BUSY_THREADS.fetch_sub(1, SeqCst);
        thread::sleep(Duration::from_millis(1));
    }
}

/// Lets a pending fork go ahead. A thread that may never run out of work calls this between jobs.
pub(crate) fn give_way() {
    idle(|| ());
}

/// Sleeps, and allows forks meanwhile.
#[cfg(feature = "sqlite-system")]
pub(crate) fn sleep(pause: Duration) {
    idle(|| thread::sleep(pause));
}

/// Makes forks wait until this guard is dropped.
pub(crate) struct BusyGuard(());

impl BusyGuard {
    fn new() -> Self {
        BUSY_THREADS.fetch_add(1, SeqCst);
        Self(())
    }

    /// Returns a guard, or `None` if a fork is already in progress.
    #[cfg(feature = "sqlite-system")]
    pub(crate) fn try_new() -> Option<Self> {
        let guard = Self::new();
        if FORKING_THREADS.load(SeqCst) == 0 { Some(guard) } else { None }
    }
}

impl Drop for BusyGuard {
    fn drop(&mut self) {
        BUSY_THREADS.fetch_sub(1, SeqCst);
    }
}

/// Marks work that is certain to end, so that a fork waits for it beyond [`MAX_FORK_DELAY`]. The
/// thread must not be [`idle`] while it holds this guard.
#[cfg(feature = "sqlite-system")]
pub(crate) struct FiniteWork(());

#[cfg(feature = "sqlite-system")]
impl FiniteWork {
    pub(crate) fn begin() -> Self {
        FINITE_WORK.fetch_add(1, SeqCst);
        Self(())
    }
}

#[cfg(feature = "sqlite-system")]
impl Drop for FiniteWork {
    fn drop(&mut self) {
        FINITE_WORK.fetch_sub(1, SeqCst);
    }
}

/// Installs the fork handlers, unless they are installed already.
pub(crate) fn watch() {
    static WATCHING: Once = Once::new();
    WATCHING.call_once(|| raw::process::at_fork(before_fork, in_parent, in_child));
}

/// Runs in the forking thread, and waits until no other thread is busy.
extern "C" fn before_fork() {
    FORKING_THREADS.fetch_add(1, SeqCst);
    let mut start = Instant::now();
    while BUSY_THREADS.load(SeqCst) > usize::from(IS_BACKGROUND_THREAD.get())
        && start.elapsed() < MAX_FORK_DELAY
    {
        thread::sleep(Duration::from_micros(100));
        if FINITE_WORK.load(SeqCst) > 0 {
            start = Instant::now();
        }
    }
    if let Some(hook) = BEFORE_FORK.get() {
        hook();
    }
}

/// Runs in the parent after a fork, and lets the background threads continue.
extern "C" fn in_parent() {
    FORKING_THREADS.fetch_sub(1, SeqCst);
}

/// Runs in the child after a fork. Only the forking thread exists there, so the counts are reset.
extern "C" fn in_child() {
    GENERATION.fetch_add(1, SeqCst);
    BUSY_THREADS.store(usize::from(IS_BACKGROUND_THREAD.get()), SeqCst);
    FORKING_THREADS.store(0, SeqCst);
    FINITE_WORK.store(0, SeqCst);
    THREAD_PHASE.store(STOPPED_BY_FORK, SeqCst);
    if let Some(hook) = IN_CHILD.get() {
        hook();
    }
}
