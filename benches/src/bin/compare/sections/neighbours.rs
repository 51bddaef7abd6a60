//! What other threads cost a hit when they are paused, idle or busy.

use std::hash::{Hash, Hasher};
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Barrier, Mutex, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use cached::macros::cached;
use memo_benches::keys::pick;
use memo_benches::table::Target;
use memo_benches::timing::{Budget, time};
use memo_runtime::memoize;

use crate::case::{Case, Sample, Section};
use crate::contestants::{Call, Field, bounded, ours, peer, set_capacity};
use crate::options::Options;
use crate::sizes::ROOMY;
use crate::workload::check;

pub const SECTION: Section = Section {
    name: "neighbours",
    about: "How many times as long a hit takes beside other threads as without them, and the longest \
            of 200 hits beside a thread that calls without a break.",
    rounds: [1, 5],
    cases,
    summary: |_, _| Vec::new(),
};

/// The timed hits are on keys below this.
const KEYS: u64 = 100;

fn cases(_: &Options) -> Vec<Case> {
    let (paused, idle) = ("hit beside a paused reader", "hit on a new thread beside 100 idle ones");
    let busy = "longest hit beside a busy thread";
    vec![
        Case::new(paused, "times", Target::AtMost(3.0), vec![ours(())], |(), budget| {
            beside_paused(budget)
        }),
        Case::new(idle, "times", Target::AtMost(2.0), bounded::sharing(), beside_idle),
        Case::new(busy, "ms", Target::AtMost(100.0), slow_keys(), |call, _| Ok(beside_busy(call))),
    ]
}

/// Nanoseconds of a hit on a new thread.
fn hit(budget: Budget, call: impl Fn(u64) + Copy + Sync) -> f64 {
    let call = move |number| call(pick(number, KEYS as usize) as u64);
    let timing = time(1, budget, |_| {
        (0..100 * KEYS).for_each(call);
        call
    });
    timing.nanos
}

/// Returns how many times as long a hit takes while another reader is paused. That reader stops in
/// the middle of cloning a value, as if descheduled, and its entry is then invalidated. No peer
/// competes, because a peer that clones under a lock would block the other threads.
fn beside_paused(budget: Budget) -> Result<Sample> {
    /// The next clone of the value for key [`KEYS`] calls this closure first.
    static PAUSE: Mutex<Option<Box<dyn FnOnce() + Send>>> = Mutex::new(None);
    struct Value(Arc<u64>);
    impl Clone for Value {
        fn clone(&self) -> Self {
            if *self.0 == KEYS {
                let pause = PAUSE.lock().expect("nothing panics under it").take();
                if let Some(pause) = pause {
                    pause();
                }
            }
            Self(self.0.clone())
        }
    }
    #[memoize(handle, capacity = 2 * KEYS as usize)]
    fn memo(key: u64) -> Value {
        Value(Arc::new(key))
    }

    let call = |key| assert_eq!(*memo(key).0, key, "wrong value");
    call(KEYS);
    let alone = hit(budget, call);

    let ((paused, has_paused), (resume, resumed)) = (mpsc::channel(), mpsc::channel());
    *PAUSE.lock().expect("nothing panics under it") = Some(Box::new(move || {
        _ = paused.send(());
        _ = resumed.recv_timeout(Duration::from_secs(10));
    }));
    let reader = thread::spawn(move || call(KEYS));
    has_paused.recv()?;
    memo::invalidate(KEYS);
    let beside = hit(budget, call);
    ensure!(resume.send(()).is_ok(), "the others could not go on until the reader did");
    ensure!(reader.join().is_ok(), "the reader panicked");
    Ok((beside / alone).into())
}

/// Returns how many times as long a hit takes beside 100 idle threads. Those threads have all
/// called the function, and stay alive during the timing.
fn beside_idle(function: Call, budget: Budget) -> Result<Sample> {
    const IDLE: usize = 100;
    set_capacity(ROOMY);
    let function = black_box(function);
    let call = move |key| check(function, key);
    let alone = hit(budget, call);
    let step = Barrier::new(IDLE + 1);
    let beside = thread::scope(|scope| {
        for _ in 0..IDLE {
            scope.spawn(|| {
                (0..20 * KEYS).for_each(|number| _ = black_box(function(number % KEYS)));
                step.wait();
                step.wait();
            });
        }
        step.wait();
        let beside = std::panic::catch_unwind(|| hit(budget, call));
        step.wait();
        beside.expect("the values are right")
    });
    Ok((beside / alone).into())
}

/// A key that takes microseconds to compare. If a cache compares keys under a lock, a busy thread
/// holds that lock nearly all the time.
#[derive(Clone, Eq)]
struct SlowKey(u8);

impl PartialEq for SlowKey {
    fn eq(&self, other: &Self) -> bool {
        (0..2000).for_each(|step| _ = black_box(step));
        self.0 == other.0
    }
}

impl Hash for SlowKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

fn slow_keys() -> Field<fn(SlowKey) -> u8> {
    #[memoize(capacity = 8, policy = lru)]
    fn memo(key: SlowKey) -> u8 {
        key.0
    }
    #[cached(max_size = 8)]
    fn locked(key: SlowKey) -> u8 {
        key.0
    }

    vec![ours(memo), peer("cached", locked)]
}

/// Milliseconds of the longest hit by a thread that rests between its calls.
fn beside_busy(call: fn(SlowKey) -> u8) -> Sample {
    // A starved thread could take minutes to finish its hits. The first few already show the
    // starvation, so the loop has a time limit.
    let (stop, deadline) = (AtomicBool::new(false), Instant::now() + Duration::from_secs(2));
    assert_eq!([0, 1].map(SlowKey).map(call), [0, 1], "wrong value");
    let longest = thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                black_box(call(SlowKey(0)));
            }
        });
        let hits = (0..200).take_while(|_| Instant::now() < deadline).map(|_| {
            thread::sleep(Duration::from_millis(1));
            let start = Instant::now();
            black_box(call(SlowKey(1)));
            start.elapsed()
        });
        let longest = hits.max().unwrap_or_default();
        stop.store(true, Relaxed);
        longest
    });
    (longest.as_secs_f64() * 1e3).into()
}
