//! What the test binaries share. Most of it counts runs and orders events, so that no test depends
//! on timing.

#![allow(clippy::new_without_default, reason = "the constructors are for `static`s")]

use std::future::{Future, poll_fn};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, mpsc};
use std::task::{Context, Poll, Wake, Waker};
use std::thread;
use std::time::{Duration, Instant};

/// Whether `.ci/run aarch64` built this for an emulator, which runs code many times more slowly.
pub const EMULATED: bool = option_env!("MEMO_EMULATED").is_some();
/// How long a test waits before it reports a hang.
pub const PATIENCE: Duration = secs(if EMULATED { 600 } else { 30 });
pub const NANOSECOND: Duration = Duration::from_nanos(1);

pub const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// What the randomised tests multiply their amount of work by: `MEMO_EFFORT`, or else 1.
pub fn effort() -> u64 {
    let Some(text) = std::env::var_os("MEMO_EFFORT") else { return 1 };
    let effort = text.to_str().and_then(|text| text.parse::<u64>().ok());
    effort.filter(|&effort| effort > 0).expect("MEMO_EFFORT is a whole number, 1 or more")
}

/// How many times this place in the code has been reached, this time included.
///
/// A body that returns it tells each caller which run made the value.
#[macro_export]
macro_rules! run {
    () => {{
        static RUNS: ::std::sync::atomic::AtomicUsize = ::std::sync::atomic::AtomicUsize::new(1);
        RUNS.fetch_add(1, ::std::sync::atomic::Ordering::SeqCst)
    }};
}

/// Numbers the runs of a body from 1, and holds each until the test opens the gate for it.
pub struct Gate {
    state: Mutex<GateState>,
    changed: Condvar,
}

struct GateState {
    runs: usize,
    /// Bit `n` is set once run `n` may go on.
    open: u128,
    wakers: Vec<Waker>,
}

impl Gate {
    pub const fn new() -> Self {
        Self::holding(1, 127)
    }

    /// A gate that is already open for runs outside `first..=last`.
    pub const fn holding(first: usize, last: usize) -> Self {
        let open = !(u128::MAX << first & u128::MAX >> (127 - last));
        let state = Mutex::new(GateState { runs: 0, open, wakers: Vec::new() });
        Self { state, changed: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, GateState> {
        self.state.lock().unwrap()
    }

    fn enter(&self) -> usize {
        let mut state = self.state();
        state.runs += 1;
        self.changed.notify_all();
        state.runs
    }

    #[track_caller]
    fn wait_for(&self, what: &str, done: impl Fn(&GateState) -> bool) {
        let (state, pending) = (self.state(), |state: &mut GateState| !done(state));
        let waited = self.changed.wait_timeout_while(state, PATIENCE, pending);
        let timed_out = waited.unwrap().1.timed_out();
        assert!(!timed_out, "{}", what);
    }

    /// Blocks until this run may go on, and returns its number.
    pub fn hold(&self) -> usize {
        let run = self.enter();
        self.wait_for("an unexpected run", |state| state.open >> run & 1 == 1);
        run
    }

    pub async fn hold_async(&self) -> usize {
        let run = self.enter();
        poll_fn(|context| {
            let mut state = self.state();
            if state.open >> run & 1 == 1 {
                return Poll::Ready(run);
            }
            state.wakers.push(context.waker().clone());
            Poll::Pending
        })
        .await
    }

    pub fn open(&self, run: usize) {
        let mut state = self.state();
        state.open |= 1 << run;
        state.wakers.drain(..).for_each(Waker::wake);
        self.changed.notify_all();
    }

    pub fn runs(&self) -> usize {
        self.state().runs
    }

    /// Blocks until this run has begun.
    #[track_caller]
    pub fn reached(&self, run: usize) {
        self.wait_for("the run never began", |state| state.runs >= run);
    }
}

/// A call on another thread.
pub struct Caller<T>(mpsc::Receiver<T>);

pub fn spawn<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> Caller<T> {
    let (sender, receiver) = mpsc::channel();
    thread::spawn(move || sender.send(call()).is_ok());
    Caller(receiver)
}

impl<T> Caller<T> {
    #[track_caller]
    pub fn join(self) -> T {
        let result = self.0.recv_timeout(PATIENCE);
        result.expect("the thread hung or panicked")
    }
}

/// Makes a call on another thread, and fails instead of hanging.
#[track_caller]
pub fn elsewhere<T: Send + 'static>(call: impl FnOnce() -> T + Send + 'static) -> T {
    spawn(call).join()
}

pub fn panics<T>(call: impl FnOnce() -> T) -> bool {
    catch_unwind(AssertUnwindSafe(call)).is_err()
}

/// Polls a future once, which must leave it running or waiting.
#[track_caller]
pub fn start<F: Future>(future: F) -> Pin<Box<F>> {
    let mut future = Box::pin(future);
    let mut context = Context::from_waker(Waker::noop());
    assert!(future.as_mut().poll(&mut context).is_pending());
    future
}

/// Drives a future to its end. A lost wake-up fails the test.
#[track_caller]
pub fn finish<F: Future>(future: F) -> F::Output {
    struct Signal(mpsc::Sender<()>);
    impl Wake for Signal {
        fn wake(self: Arc<Self>) {
            let _ = self.0.send(());
        }
    }
    let (sender, woken) = mpsc::channel();
    let waker = Waker::from(Arc::new(Signal(sender)));
    let mut future = pin!(future);
    loop {
        match future.as_mut().poll(&mut Context::from_waker(&waker)) {
            Poll::Ready(output) => return output,
            Poll::Pending => woken.recv_timeout(PATIENCE).expect("the future hung"),
        }
    }
}

/// Is pending once, as a future that does real work would be.
pub async fn pause() {
    let mut paused = false;
    poll_fn(|context| {
        if std::mem::replace(&mut paused, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Repeats `attempt` until it holds, for what another thread does in its own time.
#[track_caller]
pub fn eventually(mut attempt: impl FnMut() -> bool) {
    let began = Instant::now();
    while !attempt() {
        assert!(began.elapsed() < PATIENCE, "it never happened");
        thread::sleep(Duration::from_millis(1));
    }
}

/// Counts the values that hold a clone of it.
#[derive(Clone, Debug, Default)]
pub struct Token(Arc<()>);

impl Token {
    pub fn copies(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}

/// What option closures and callbacks have seen.
pub struct Log<T>(Mutex<Vec<T>>);

impl<T> Log<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    pub fn push(&self, event: T) {
        self.0.lock().unwrap().push(event);
    }

    pub fn take(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock().unwrap())
    }
}

/// A number outside the key, which memoized functions of the keys below [`Self::KEYS`] all return.
pub struct Setting(AtomicU64);

impl Setting {
    pub const KEYS: u64 = 256;

    pub const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub fn get(&self) -> u64 {
        self.0.load(SeqCst)
    }

    /// Counts the keys for which one of the `functions` gives another number.
    fn outdated(&self, functions: &[fn(u64) -> u64]) -> usize {
        let setting = self.get();
        functions.iter().flat_map(|f| (0..Self::KEYS).map(f)).filter(|&n| n != setting).count()
    }

    /// Fills the caches, changes the number, and checks that `remove`, which is given the new one,
    /// leaves no old result.
    #[track_caller]
    pub fn change(&self, functions: &[fn(u64) -> u64], remove: impl Fn(u64)) {
        assert_eq!(self.outdated(functions), 0);
        remove(self.0.fetch_add(1, SeqCst) + 1);
        assert_eq!(self.outdated(functions), 0, "old results outlived their removal");
    }

    /// Does so many times, while another thread calls the `functions` without a break.
    pub fn change_beside_a_caller(&self, functions: &[fn(u64) -> u64], remove: impl Fn(u64)) {
        let (running, ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            let _running = running;
            scope.spawn(move || {
                while ended.try_recv() == Err(mpsc::TryRecvError::Empty) {
                    self.outdated(functions);
                }
            });
            let rounds = if EMULATED { 5 } else { 200 };
            for _ in 0..rounds {
                self.change(functions, &remove);
            }
        });
    }
}
