//! The options for servers (`background`, `retry_after` and `batch`), each in a race with other
//! callers and with invalidation.

use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shuttle::future::{block_on, yield_now};

use super::runs::{on_thread, poll_once};
use super::{Count, Value, explore, pause, together};
use crate::{Cache, ManualClock, memoize};

type Table = Cache<u32, Value>;
type RefreshJob = Box<dyn FnOnce() + Send>;

const SECOND: Duration = Duration::from_secs(1);

/// A key whose value 0 has just gone stale. Each run returns the next number.
struct StaleEntry {
    cache: Table,
    clock: &'static ManualClock,
    runs: Count,
    job: Mutex<Option<RefreshJob>>,
}

impl StaleEntry {
    fn new() -> Arc<Self> {
        let clock = Box::leak(Box::new(ManualClock::new()));
        let builder = Table::builder().ttl(SECOND).stale(SECOND).retry_after(9 * SECOND);
        let cache = builder.clock(clock).build();
        cache.insert(1, Value::new(0));
        clock.advance(SECOND);
        Arc::new(Self { cache, clock, runs: Count::default(), job: Mutex::default() })
    }

    #[memoize(crate = crate, cache = self.cache, key = 1_u32, background = |job| self.queue(job))]
    fn value(self: &Arc<Self>) -> Value {
        let number = self.runs.add() + 1;
        pause();
        Value::new(number)
    }

    #[memoize(crate = crate, cache = self.cache, key = 1_u32)]
    fn failing(&self) -> Result<Value, u32> {
        let number = self.runs.add() + 1;
        pause();
        Err(number)
    }

    fn queue(&self, job: RefreshJob) {
        assert!(self.job.lock().unwrap().replace(job).is_none(), "one refresh has two jobs");
    }

    /// Runs the queued job, if there is one.
    fn run_job(&self) {
        if let Some(job) = self.take_job() {
            job();
        }
    }

    fn take_job(&self) -> Option<RefreshJob> {
        self.job.lock().unwrap().take()
    }
}

#[test]
fn callers_of_a_stale_value_make_one_job() {
    explore(|| {
        let entry = StaleEntry::new();
        let call = || assert!(entry.value().number() <= 1);
        together(&[&call, &call, &|| entry.run_job()]);
        entry.run_job();
        assert_eq!(
            (entry.value().number(), entry.runs.get(), entry.cache.stats().misses),
            (1, 1, 1)
        );
    });
}

#[test]
fn a_job_and_a_caller_at_the_end_of_the_stale_period_make_one_run() {
    for starts in [true, false] {
        explore(move || {
            let entry = StaleEntry::new();
            entry.value();
            let end_job = || if starts { entry.run_job() } else { drop(entry.take_job()) };
            let late = || {
                entry.clock.advance(SECOND);
                assert_eq!(entry.value().number(), 1);
            };
            together(&[&end_job, &late]);
            // The job's value may already have been stale, and so have queued another job.
            drop(entry.take_job());
            assert_eq!(entry.runs.get(), 1);
        });
    }
}

#[test]
fn invalidation_beats_a_job() {
    let ways: [fn(&Table); 3] =
        [|cache| _ = cache.invalidate(&1), Table::clear, |cache| cache.invalidate_if(|_, _| true)];
    for way in ways {
        explore(move || {
            let entry = StaleEntry::new();
            entry.value();
            together(&[&|| entry.take_job().unwrap()(), &|| way(&entry.cache)]);
            assert_eq!(Value::alive(), []);
        });
    }
}

#[test]
fn an_outage_gets_one_attempt_as_the_stale_value_ends() {
    explore(|| {
        let entry = StaleEntry::new();
        let call = || assert!(matches!(entry.failing().map(|it| it.number()), Ok(0) | Err(1)));
        together(&[&call, &call, &call, &|| entry.clock.advance(SECOND)]);
        assert_eq!((entry.failing().err(), entry.cache.stats().failures), (Some(1), 1));
    });
}

#[test]
fn invalidation_beats_the_memory_of_an_error() {
    explore(|| {
        let entry = StaleEntry::new();
        let write = || {
            let earlier = entry.runs.get();
            entry.cache.invalidate(&1);
            assert!(entry.failing().is_err_and(|run| run > earlier));
        };
        together(&[&|| drop(entry.failing()), &write]);
    });
}

/// Each value is its key, plus ten times the `source`.
#[memoize(crate = crate, cache = cache, batch = keys, in_order, skip(source, runs))]
async fn many(cache: &Table, keys: &[u32], source: &Count, runs: &Count) -> Vec<Value> {
    let source = source.get();
    for _ in keys {
        runs.add();
    }
    yield_now().await;
    keys.iter().map(|key| Value::new(key + 10 * source)).collect()
}

fn numbers(values: Vec<Value>) -> Vec<u32> {
    values.iter().map(Value::number).collect()
}

#[test]
fn batches_in_opposite_orders_run_each_id_once() {
    explore(|| {
        let (cache, source, runs) = (Table::new(), Count::default(), Count::default());
        let call = |keys| assert_eq!(numbers(block_on(many(&cache, keys, &source, &runs))), keys);
        let single = || assert_eq!(on_thread(&cache, 2, || (runs.add(), 2).1), 2);
        together(&[&|| call(&[1, 2, 3]), &|| call(&[3, 2, 1]), &single]);
        let stats = cache.stats();
        assert_eq!((runs.get(), stats.misses, stats.hits + stats.waits), (3, 3, 4));
    });
}

#[test]
fn a_cancelled_batch_leaves_its_ids_to_another() {
    explore(|| {
        let (cache, source, runs) = (Table::new(), Count::default(), Count::default());
        let cancelled = || drop(poll_once(pin!(many(&cache, &[1, 2, 3], &source, &runs))));
        let other =
            || assert_eq!(numbers(block_on(many(&cache, &[4, 3, 1], &source, &runs))), [4, 3, 1]);
        together(&[&cancelled, &other]);
    });
}

#[test]
fn invalidation_beats_one_id_of_a_batch() {
    explore(|| {
        let (cache, source, runs) = (Table::new(), Count::default(), Count::default());
        let read = || numbers(block_on(many(&cache, &[1, 2], &source, &runs)))[1];
        let write = || {
            source.add();
            cache.invalidate(&2);
            assert_eq!(read(), 12);
        };
        together(&[&|| _ = read(), &write]);
        assert_eq!(read(), 12);
    });
}

#[test]
fn batches_whose_bodies_need_each_others_ids_end() {
    #[memoize(crate = crate, cache = cache, batch = keys, in_order, skip(needs))]
    fn nested(cache: &Table, keys: &[u32], needs: &[u32]) -> Vec<Value> {
        pause();
        assert_eq!(numbers(nested(cache, needs, &[])), needs);
        keys.iter().copied().map(Value::new).collect()
    }
    explore(|| {
        let cache = Table::new();
        let call = |keys, needs| assert_eq!(numbers(nested(&cache, keys, needs)), keys);
        together(&[&|| call(&[1, 2], &[4]), &|| call(&[3, 4], &[2])]);
    });
}
