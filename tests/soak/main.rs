//! Threads and tasks call many caches at once, through panics, cancellations and invalidations.
//! See `docs/testing.md`.
//!
//! It measures the whole heap, so it is the only test in its process.

mod subjects;
mod target;
mod values;

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::Instant;

use fastrand::Rng;
use futures::executor::block_on;
use tokio::runtime::Runtime;

use crate::target::{EVENTS, Target};
use crate::values::{COUNTED, HEAP_BYTES, Value};
use support::PATIENCE;

/// Times `MEMO_EFFORT`. Nested calls come on top.
const CALLS: u64 = 200_000;
/// All callers come to rest after each, and the totals are checked.
const ROUNDS: u64 = 10;
/// For a whole round, beside the executor's workers.
const THREADS: u64 = 4;
const TASKS: u64 = 12;
/// Each starts one thread after another.
const RELAYS: u64 = 4;
const CALLS_OF_A_BRIEF_THREAD: u64 = 250;
const WORKERS: usize = 3;
/// Callers stay with one target for this many calls in all, so that they meet there.
const STAY: u64 = 128;
/// What the heap may gain, with all caches empty, between the second round and the last.
const SLACK: isize = 64 << 10;

static MADE: AtomicU64 = AtomicU64::new(0);
static THREADS_ENDED: AtomicU64 = AtomicU64::new(0);

/// Picks the target of the next call, and now and then writes to it.
fn next(targets: &'static [Target], rng: &mut Rng) -> &'static Target {
    let stay = MADE.fetch_add(1, Relaxed) / STAY;
    let (visit, at) = (stay / targets.len() as u64, stay as usize % targets.len());
    let target = &targets[if rng.u8(..8) == 0 { rng.usize(..targets.len()) } else { at }];
    // Calm visits let hits settle on their fastest path, and stormy ones make runs collide.
    if rng.u32(..if visit.is_multiple_of(2) { 200 } else { 6 }) == 0 {
        target.write(rng);
    }
    if rng.u8(..8) == 0 {
        subjects::end_a_job();
    }
    target
}

fn polls(rng: &mut Rng) -> Option<u32> {
    (rng.u8(..4) == 0).then(|| rng.u32(1..4))
}

fn on_thread(targets: &'static [Target], calls: u64, rng: &mut Rng) {
    for _ in 0..calls {
        let call = next(targets, rng).random_call(rng);
        if rng.u8(..4) == 0 { block_on(call.make_async(polls(rng))) } else { call.make() }
    }
}

async fn on_task(targets: &'static [Target], calls: u64, mut rng: Rng) {
    for _ in 0..calls {
        next(targets, &mut rng).random_call(&mut rng).make_async(polls(&mut rng)).await;
        if rng.u8(..16) == 0 {
            tokio::task::yield_now().await;
        }
    }
}

fn on_brief_threads(targets: &'static [Target], calls: u64, rng: &mut Rng) {
    for _ in 0..calls.div_ceil(CALLS_OF_A_BRIEF_THREAD) {
        let mut rng = rng.fork();
        let brief = thread::spawn(move || {
            on_thread(targets, CALLS_OF_A_BRIEF_THREAD, &mut rng);
            for key in [1, 2, 1] {
                assert_eq!(subjects::per_thread(key).stamp().subject, key);
            }
        });
        brief.join().expect("a thread failed");
        THREADS_ENDED.fetch_add(1, Relaxed);
    }
}

fn round(targets: &'static [Target], runtime: &Runtime, rng: &mut Rng) {
    let calls = CALLS * support::effort() / ROUNDS / (THREADS + TASKS + RELAYS);
    let tasks: Vec<_> =
        (0..TASKS).map(|_| runtime.spawn(on_task(targets, calls, rng.fork()))).collect();
    let work = |at| if at < RELAYS { on_brief_threads } else { on_thread };
    let threads: Vec<_> = (0..RELAYS + THREADS - 1)
        .map(|at| (work(at), rng.fork()))
        .map(|(work, mut rng)| thread::spawn(move || work(targets, calls, &mut rng)))
        .collect();
    on_thread(targets, calls, rng);
    threads.into_iter().for_each(|thread| thread.join().expect("a thread failed"));
    tasks.into_iter().for_each(|task| block_on(task).expect("a task failed"));
    while subjects::end_a_job() {}
}

/// Checks the totals, and returns the size of the heap without the entries that expire soon.
fn rest(targets: &[Target]) -> isize {
    let held = |target: &Target| target.assert_at_rest().entries * u64::from(target.counted);
    let held = targets.iter().map(held).sum::<u64>().cast_signed();
    assert_eq!(COUNTED.load(Relaxed), held, "values that exist, and entries that hold one");
    thread::sleep(subjects::TTL);
    targets.iter().for_each(|target| target.cache.sweep());
    HEAP_BYTES.load(Relaxed)
}

fn emptied(targets: &[Target]) -> isize {
    targets.iter().for_each(|target| target.cache.clear());
    rest(targets)
}

fn soak(targets: &'static [Target]) {
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(WORKERS).build();
    let (runtime, rng, began) = (runtime.unwrap(), &mut Rng::with_seed(1), Instant::now());
    let (mut full, mut empty) = (Vec::with_capacity(ROUNDS as usize), Vec::with_capacity(2));
    for number in 1..=ROUNDS {
        round(targets, &runtime, rng);
        full.push(rest(targets) >> 10);
        if [2, ROUNDS].contains(&number) {
            empty.push(emptied(targets));
        }
    }

    let (made, ended) = (MADE.load(Relaxed), THREADS_ENDED.load(Relaxed));
    println!("{made} calls in {:.1?}; {ended} brief threads\n{EVENTS:?}", began.elapsed());
    println!("KiB after each round: {full:?}\nbytes when emptied, early and last: {empty:?}");
    for target in targets {
        println!("{:>40} {:?}", target.cache.name(), target.cache.stats());
    }

    let (early, late) = full.split_at(full.len() / 2);
    let peak = |sizes: &[isize]| sizes.iter().copied().max().unwrap();
    assert!(peak(late) <= peak(early) * 3 / 2, "the heap keeps growing");
    assert!(empty[1] <= empty[0] + SLACK, "memory is left behind");
    let waits: u64 = targets.iter().map(|target| target.cache.stats().waits).sum();
    let mishaps = [&EVENTS.panics, &EVENTS.cancelled_runs, &EVENTS.cancelled_waits, &EVENTS.jobs];
    assert!(waits > 0 && mishaps.iter().all(|count| count.load(Relaxed) > 0), "nothing collided");
}

#[test]
fn answers_stay_right_and_memory_flat_under_load() {
    static TARGETS: std::sync::LazyLock<Vec<Target>> = std::sync::LazyLock::new(subjects::all);
    let (running, ended) = mpsc::channel::<()>();
    let soak = thread::spawn(move || {
        let _running = running;
        soak(&TARGETS);
    });
    let mut made = 0;
    while ended.recv_timeout(PATIENCE) == Err(RecvTimeoutError::Timeout) {
        let before = std::mem::replace(&mut made, MADE.load(Relaxed));
        assert!(made > before, "a call hangs, after {made} in all");
    }
    soak.join().expect("the soak failed");
}
