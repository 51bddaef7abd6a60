//! Times calls on overlapping threads, in interleaved rounds.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

/// The number of calls between two readings of the clock. It is large enough that reading the clock
/// adds little even to the fastest call.
const BATCH: u64 = 512;

/// How long a measurement lasts.
#[derive(Clone, Copy, Debug)]
pub enum Budget {
    /// All threads stop at one deadline, so they overlap from start to end.
    Time(Duration),
    /// Each thread makes this many calls, for a profiler.
    Calls(u64),
}

/// The outcome of [`time`].
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// Nanoseconds of one core for each call.
    pub nanos: f64,
    /// Calls made by all threads together.
    pub calls: u64,
}

/// Times the closure that `prepare` returns, on `threads` new threads that start together.
///
/// `prepare` runs untimed on each thread and gets its number. The timed closure gets a number that
/// no other call gets, on any thread.
///
/// ```
/// use memo_benches::timing::{Budget, time};
///
/// let timing = time(2, Budget::Calls(1000), |_thread| {
///     |call| assert!(std::hint::black_box(call).isqrt() <= call)
/// });
/// assert_eq!(timing.calls, 2000);
/// ```
pub fn time<F: FnMut(u64)>(
    threads: usize,
    budget: Budget,
    prepare: impl Fn(usize) -> F + Sync,
) -> Timing {
    let cores = core_affinity::get_core_ids().unwrap_or_default();
    let busy = threads.min(thread::available_parallelism().map_or(1, usize::from));
    let (limit, length) = match budget {
        // With more threads than cores, the time is extended so that each thread gets its full
        // share.
        Budget::Time(length) => (u64::MAX, length * threads.div_ceil(busy) as u32),
        Budget::Calls(limit) => (limit, Duration::MAX),
    };
    let (ready, start) = (AtomicUsize::new(0), OnceLock::new());

    let work = |number: usize| {
        let call = catch_unwind(AssertUnwindSafe(|| prepare(number)));
        // Left to the scheduler, two short-lived threads may take turns on one core, and one thread's
        // samples may alternate between cores of different speeds. Pinning comes after `prepare`
        // because caches choose their shard count from the cores that they see.
        if !cores.is_empty() {
            core_affinity::set_for_current(cores[number % cores.len()]);
        }
        ready.fetch_add(1, SeqCst);
        while ready.load(SeqCst) < threads {
            thread::yield_now();
        }
        let mut call = call.unwrap_or_else(|panic| resume_unwind(panic));
        let start = start.get_or_init(Instant::now);
        let mut calls = 0;
        loop {
            let count = BATCH.min(limit - calls);
            timed_batch(&mut call, ((number as u64) << 48) + calls, count);
            calls += count;
            let elapsed = start.elapsed();
            if calls == limit || elapsed >= length {
                return (calls, elapsed);
            }
        }
    };

    let (calls, elapsed) = thread::scope(|scope| {
        let workers: Vec<_> = (0..threads).map(|n| scope.spawn(move || work(n))).collect();
        let ends = workers.into_iter().map(|worker| worker.join());
        ends.map(|end| end.unwrap_or_else(|panic| resume_unwind(panic)))
            .fold((0, Duration::ZERO), |all, one| (all.0 + one.0, all.1.max(one.1)))
    });
    let nanos = elapsed.as_secs_f64() * 1e9 * busy as f64 / calls as f64;
    Timing { nanos, calls }
}

/// Never inlined, so that `callgrind --toggle-collect='*timed_batch*'` counts only the timed calls.
#[inline(never)]
fn timed_batch(call: &mut impl FnMut(u64), first: u64, count: u64) {
    (first..first + count).for_each(call);
}

/// Measures each of `count` contestants once a round, and returns each one's samples in order.
///
/// Every round starts with a different contestant, so drift in the machine favours none.
///
/// ```
/// let mut turns = 0..;
/// let samples = memo_benches::timing::interleave(2, 2, |_contestant| turns.next().ok_or(()));
/// assert_eq!(samples, Ok(vec![vec![0, 3], vec![1, 2]]));
/// ```
pub fn interleave<T, E>(
    rounds: usize,
    count: usize,
    mut measure: impl FnMut(usize) -> Result<T, E>,
) -> Result<Vec<Vec<T>>, E> {
    let mut samples: Vec<Vec<T>> = (0..count).map(|_| Vec::new()).collect();
    for round in 0..rounds {
        for contestant in (0..count).map(|turn| (turn + round) % count) {
            samples[contestant].push(measure(contestant)?);
        }
    }
    Ok(samples)
}
