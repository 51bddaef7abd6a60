//! [`configure`], which calls the user's closures once for each cache, now and later.
//!
//! The closures form a list that only grows, and each cache counts how many of them it has had.
//! Both `configure` and the creator of a cache call [`Configurers::apply_to`], which brings a cache
//! up to date. `configure` extends the list before it lists the caches, and a creator registers its
//! cache before it reads the list. So in a race at least one of them sees the other's change.
//!
//! Only one thread at a time has the *turn* to call closures for a cache, and the others wait. A
//! closure may call memoized functions, so a plain lock could deadlock. A turn is therefore a run in
//! the graph of waits, which refuses a wait that would never end.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread::{self, ThreadId};

use once_cell::sync::Lazy;

#[cfg(feature = "testing")]
use super::Sandbox;
use super::any_cache::{AnyCache, caches};
use crate::unwind;
use crate::wait::{
    Flight, RecordedWait, RunId, RunIds, RunScope, WaitMode, WaitTarget, began_before_fork,
};

static PROCESS: Lazy<Configurers> = Lazy::new(Configurers::default);

/// A closure that was given to [`configure`].
type Configurer = Arc<dyn Fn(&AnyCache) + Send + Sync>;

/// The closures for the caches of the process, or for those of one isolated test.
#[derive(Default)]
pub(crate) struct Configurers(Mutex<ConfigurerList>);

#[derive(Default)]
struct ConfigurerList {
    closures: Vec<Configurer>,
    /// The turns in progress, by the address of their cache.
    turns: BTreeMap<usize, Turn>,
    run_ids: RunIds,
}

/// One thread's right to call closures for one cache.
struct Turn {
    run: RunId,
    thread: ThreadId,
    /// What other threads wait for. It carries no result.
    flight: Arc<Flight>,
    /// A closure has called `configure`, so all caches must be brought up to date after this turn.
    has_added_closure: bool,
}

/// The result of asking for a turn.
enum TurnRequest {
    /// The caller has the turn, with this run id.
    Granted(RunId),
    /// The cache has had every closure.
    UpToDate,
    /// The turn in progress is waiting for the caller, which must go on without it.
    WouldDeadlock,
}

fn address(cache: &AnyCache) -> usize {
    Arc::as_ptr(&cache.0).addr()
}

impl Configurers {
    /// Returns the closures for the caches in the process's registry.
    pub(crate) fn of_process() -> &'static Self {
        &PROCESS
    }

    /// Returns the closures for the caches of a sandbox.
    #[cfg(feature = "testing")]
    pub(crate) fn of_sandbox(sandbox: &Sandbox) -> &'static Self {
        sandbox.stand_in(Self::of_process(), Self::default)
    }

    /// Returns the closures for the caches that [`caches`] returns on this thread.
    fn current() -> &'static Self {
        #[cfg(feature = "testing")]
        if let Some(sandbox) = Sandbox::current() {
            return Self::of_sandbox(sandbox);
        }
        Self::of_process()
    }

    fn list(&self) -> MutexGuard<'_, ConfigurerList> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Appends a closure to the list, and applies it to the caches that exist.
    fn add(&self, closure: Configurer) {
        let this_thread = thread::current().id();
        let mut list = self.list();
        list.closures.push(closure);
        // Inside a closure, the other caches must wait. They may still lack that closure, and it
        // might deadlock if it were entered again.
        let own_turns = list.turns.values_mut().filter(|turn| turn.thread == this_thread);
        if let Some(outermost) = own_turns.min_by_key(|turn| turn.run) {
            outermost.has_added_closure = true;
            return;
        }
        drop(list);
        self.apply_to_all();
    }

    fn apply_to_all(&self) {
        unwind::for_each(caches(), |cache| _ = self.apply_to(&cache));
    }

    /// Calls each closure that a registered cache has not had, or waits while another thread does.
    ///
    /// Returns false if a closure for this cache is still running, and is waiting for the caller. If a
    /// closure panics, the others are called first, and then the panic is resumed.
    pub(crate) fn apply_to(&self, cache: &AnyCache) -> bool {
        let run = match self.request_turn(cache) {
            TurnRequest::Granted(run) => run,
            TurnRequest::UpToDate => return true,
            TurnRequest::WouldDeadlock => return false,
        };
        let mut has_turn = true;
        unwind::repeat(&mut || {
            if !has_turn {
                return false;
            }
            match self.next_closure_or_end_turn(cache) {
                Ok(closure) => {
                    let _scope = RunScope::enter(run, WaitMode::Blocking);
                    closure(cache);
                }
                Err(turn) => {
                    has_turn = false;
                    turn.flight.event.set();
                    if turn.has_added_closure {
                        self.apply_to_all();
                    }
                }
            }
            true
        });
        true
    }

    /// Waits until no other thread has the turn for `cache`, and takes it if there is work to do.
    fn request_turn(&self, cache: &AnyCache) -> TurnRequest {
        loop {
            let mut list = self.list();
            let flight = match list.turns.get(&address(cache)) {
                // A forked child takes over the turn of a thread that it does not have.
                Some(turn) if !began_before_fork(turn.run) || turn.is_on_this_thread() => {
                    Arc::clone(&turn.flight)
                }
                _ => return list.begin_turn(cache),
            };
            drop(list);
            let Some(_waiting) = RecordedWait::begin(&flight.run, Some(WaitMode::Blocking)) else {
                return TurnRequest::WouldDeadlock;
            };
            flight.event.block(None);
        }
    }

    /// Returns the next closure for `cache`, or else removes and returns the caller's turn. That is
    /// one step, so a closure that is added during a turn cannot be missed.
    fn next_closure_or_end_turn(&self, cache: &AnyCache) -> Result<Configurer, Turn> {
        let mut list = self.list();
        let applied = &cache.0.shared().configurers_applied;
        match list.closures.get(applied.load(Relaxed)) {
            Some(closure) => {
                applied.fetch_add(1, Relaxed);
                Ok(Arc::clone(closure))
            }
            None => Err(list.turns.remove(&address(cache)).expect("the caller has the turn")),
        }
    }
}

impl ConfigurerList {
    /// Gives this thread the turn for `cache`, unless that cache has had every closure.
    fn begin_turn(&mut self, cache: &AnyCache) -> TurnRequest {
        if cache.0.shared().configurers_applied.load(Relaxed) == self.closures.len() {
            return TurnRequest::UpToDate;
        }
        let run = self.run_ids.next();
        let thread = thread::current().id();
        let flight = Flight::new(WaitTarget::blocking(run), 0);
        let turn = Turn { run, thread, flight, has_added_closure: false };
        self.turns.insert(address(cache), turn);
        TurnRequest::Granted(run)
    }
}

impl Turn {
    fn is_on_this_thread(&self) -> bool {
        self.thread == thread::current().id()
    }
}

/// Calls `closure` once for each cache in [`caches`], and once for each later cache before its first
/// call is looked up. So limits can come from a configuration file, by the cache's name.
///
/// Each cache gets the closures in the order in which they were given. A closure may call memoized
/// functions. If a closure panics, the other closures and caches are still served, and the panic
/// then reaches the caller of `configure`, or the call that created the cache.
///
/// ```
/// use std::collections::HashMap;
/// use memo_runtime::{configure, memoize};
///
/// #[memoize(name = "squares", handle)]
/// fn square(n: u64) -> u64 {
///     n * n
/// }
///
/// let capacities = HashMap::from([("squares", 2)]);
/// configure(move |cache| {
///     if let Some(&capacity) = capacities.get(cache.name()) {
///         cache.set_capacity(capacity);
///     }
/// });
/// for n in 0..10 {
///     square(n);
/// }
/// assert_eq!(square::stats().entries, 2);
/// ```
pub fn configure(closure: impl Fn(&AnyCache) + Send + Sync + 'static) {
    Configurers::current().add(Arc::new(closure));
}
