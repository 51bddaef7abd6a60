//! `StoredCache`: a cache with a store that the user owns.

use std::fmt::Display;
use std::rc::Rc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, LazyLock, Mutex};

use futures::executor::block_on;
use memo_runtime::store::{Sqlite, Store, StoredCache};
use memo_runtime::{Cache, ManualClock, memoize};
use support::{Gate, secs, spawn};

use crate::shared::eventually;
use crate::shelf::Shelf;
use crate::{scratch, scratch_path};

type Job = Box<dyn FnOnce() + Send>;

/// A library's object. Each result has the number of the run that made it.
struct Tool {
    results: StoredCache<u32, u32>,
    runs: AtomicU32,
}

impl Tool {
    fn new(store: &Arc<impl Store>) -> Self {
        Self::with(Cache::builder().build_stored(Arc::clone(store), "results", 1))
    }

    fn with(results: StoredCache<u32, u32>) -> Self {
        Self { results, runs: AtomicU32::new(0) }
    }

    fn run(&self, n: u32) -> u32 {
        n * 100 + self.runs.fetch_add(1, SeqCst) + 1
    }

    #[memoize(cache = self.results)]
    fn plain(&self, n: u32) -> u32 {
        self.run(n)
    }

    #[memoize(cache = self.results)]
    async fn later(&self, n: u32) -> Result<u32, std::io::Error> {
        Ok(self.run(n))
    }

    #[memoize(cache = self.results)]
    async fn unsendable_error(&self, _n: u32) -> Result<u32, Rc<str>> {
        Err("refused".into())
    }

    #[memoize(cache = self.results)]
    fn hidden(&self, n: u32) -> impl Display + use<> {
        self.run(n)
    }

    #[memoize(cache = self.results)]
    async fn hidden_later(&self, n: u32) -> impl Display + use<> {
        self.run(n)
    }

    #[memoize(cache = self.results, skip(force), refresh_if = force, cache_if = |v| *v < 500)]
    fn choosy(&self, n: u32, force: bool) -> u32 {
        self.run(n)
    }

    #[memoize(cache = self.results, batch = ids, in_order, cache_if = |v| *v < 500)]
    fn many(&self, ids: &[u32]) -> Vec<u32> {
        ids.iter().map(|&n| self.run(n)).collect()
    }

    #[memoize(cache = self.results, batch = ids, in_order)]
    async fn many_later(&self, ids: Vec<u32>) -> Result<Vec<u32>, String> {
        Ok(ids.into_iter().map(|n| self.run(n)).collect())
    }
}

fn sendable<T: Send>(value: T) -> T {
    value
}

#[test]
fn each_instance_has_the_results_of_its_own_file() {
    let open = |file| Tool::with(Cache::builder().build_stored(scratch(file), "results", "1.0"));
    let (first, second) = (open("owned-first.db"), open("owned-second.db"));
    assert_eq!([first.plain(1), first.plain(2), second.plain(2)], [101, 202, 201]);
    drop((first, second));

    let (first, second) = (open("owned-first.db"), open("owned-second.db"));
    assert_eq!([first.plain(2), second.plain(2)], [202, 201]);
    let stats = first.results.stats();
    assert_eq!((stats.hits, stats.misses, stats.store_errors), (1, 0, 0));
}

#[test]
fn every_shape_of_function_uses_the_store() {
    let store = Arc::new(Shelf::default());
    for runs in [7, 0] {
        let tool = Tool::new(&store);
        assert_eq!(block_on(sendable(tool.later(1))).unwrap(), 101);
        assert_eq!(tool.hidden(2).to_string(), "202");
        assert_eq!(block_on(sendable(tool.hidden_later(3))).to_string(), "303");
        assert_eq!(tool.many(&[4, 1, 0]), [404, 101, 5]);
        let found = block_on(sendable(tool.many_later(vec![7, 4, 8]))).unwrap();
        assert_eq!(found, [706, 404, 807]);
        assert_eq!(block_on(sendable(tool.unsendable_error(9))), Err("refused".into()));
        assert_eq!((tool.runs.load(SeqCst), tool.results.stats().store_errors), (runs, 0));
    }
}

#[test]
fn cache_if_and_refresh_if_apply_to_both_tiers() {
    let store = Arc::new(Shelf::default());
    let tool = Tool::new(&store);
    assert_eq!([tool.choosy(1, false), tool.choosy(1, true)], [101, 102]);
    assert_eq!([tool.choosy(5, false), tool.many(&[6])[0]], [503, 604]);
    let later = Tool::new(&store);
    for tool in [tool, later] {
        assert_eq!([1, 5, 6].map(|n| tool.results.get(&n)), [Some(102), None, None]);
    }
}

#[test]
fn the_methods_use_both_tiers() {
    let store = Arc::new(scratch("owned-methods.db"));
    let open = || Cache::<String, u8>::builder().build_stored(Arc::clone(&store), "ages", 0);
    let ages = open();
    ages.insert("a".into(), 1).unwrap();
    block_on(sendable(ages.insert_async("b".into(), 2))).unwrap();
    ages.insert("c".into(), 3).unwrap();
    assert_eq!((ages.get("a"), ages.stats().entries, ages.stats().hits), (Some(1), 3, 1));

    let ages = open();
    assert_eq!([ages.get("a"), block_on(sendable(ages.get_async("b")))], [Some(1), Some(2)]);
    assert_eq!((ages.stats().hits, ages.stats().misses), (2, 0));
    assert!(ages.invalidate("a").unwrap() && !ages.invalidate("a").unwrap());
    assert!(block_on(sendable(ages.invalidate_async("b"))).unwrap());
    assert_eq!(["a", "b", "c"].map(|key| open().get(key)), [None, None, Some(3)]);
    block_on(sendable(ages.clear_async())).unwrap();
    assert_eq!(open().get("c"), None);
}

#[test]
fn a_function_with_the_same_name_and_version_has_the_same_records() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("owned-function.db"));
    #[memoize(store = STORE, name = "length", version = 3, handle)]
    fn length(word: &str) -> usize {
        word.len()
    }
    let same = Cache::<String, usize>::builder().build_stored(&*STORE, "length", 3);
    let newer = Cache::<String, usize>::builder().build_stored(&STORE, "length", 4);

    assert_eq!((length("four"), same.get("four"), newer.get("four")), (4, Some(4), None));
    same.insert("other".into(), 70).unwrap();
    assert_eq!(length("other"), 70);
    newer.invalidate("four").unwrap();
    eventually(|| length::peek("four").is_none());
    assert_eq!(length::stats().store_errors, 0);
}

#[test]
fn two_caches_with_one_name_share_runs_and_hear_each_other() {
    #[memoize(cache = cache, skip(gate))]
    fn held(cache: &StoredCache<(), usize>, gate: &Gate) -> usize {
        gate.hold()
    }
    let one_store = Arc::new(scratch("owned-twins.db"));
    let one_file = ["owned-file.db"; 2].map(|file| Arc::new(scratch(file)));
    for stores in [[Arc::clone(&one_store), one_store], one_file] {
        let gate = Arc::new(Gate::holding(1, 1));
        let caches = stores.map(|store| Arc::new(Cache::builder().build_stored(store, "n", 0)));
        let call = |index: usize| {
            let (cache, gate) = (Arc::clone(&caches[index]), Arc::clone(&gate));
            spawn(move || held(&cache, &gate))
        };
        let first = call(0);
        gate.reached(1);
        let second = call(1);
        gate.open(1);
        assert_eq!([first.join(), second.join(), gate.runs()], [1; 3]);

        caches[0].insert((), 7).unwrap();
        eventually(|| held(&caches[1], &gate) == 7);
        caches[1].invalidate(&()).unwrap();
        eventually(|| held(&caches[0], &gate) == 2);
        assert_eq!(caches.map(|cache| cache.stats().store_errors), [0; 2]);
    }
}

#[test]
fn a_stale_record_is_served_at_once_and_its_job_outlives_the_cache() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Mutex<Vec<Job>> = Mutex::new(Vec::new());
    static CURRENT: Mutex<Option<Arc<StoredCache<(), u32>>>> = Mutex::new(None);
    #[memoize(
        cache = CURRENT.lock().unwrap().clone().unwrap(),
        skip(value),
        background = |job| JOBS.lock().unwrap().push(job),
    )]
    fn latest(value: u32) -> u32 {
        value
    }
    let store = Arc::new(Shelf::default());
    let restart = || {
        let builder = Cache::builder().ttl(secs(10)).stale(secs(100)).clock(&CLOCK);
        let cache = builder.build_stored(Arc::clone(&store), "latest", 0);
        *CURRENT.lock().unwrap() = Some(Arc::new(cache));
    };

    restart();
    assert_eq!(latest(1), 1);
    CLOCK.advance(secs(10));
    restart();
    assert_eq!(latest(2), 1);
    *CURRENT.lock().unwrap() = None;
    assert!(Arc::strong_count(&store) > 1);
    let job = JOBS.lock().unwrap().pop().unwrap();
    job();
    eventually(|| Arc::strong_count(&store) == 1);
    restart();
    assert_eq!((latest(3), JOBS.lock().unwrap().len()), (2, 0));
}

#[test]
fn retry_after_holds_back_the_refresh_of_a_stale_record() {
    static CLOCK: ManualClock = ManualClock::new();
    static RUNS: AtomicU32 = AtomicU32::new(0);
    #[memoize(cache = cache)]
    fn failing(cache: &StoredCache<(), u32>) -> Result<u32, std::io::Error> {
        RUNS.fetch_add(1, SeqCst);
        Err(std::io::ErrorKind::Other.into())
    }
    let store = Arc::new(Shelf::default());
    let open = || {
        let builder = Cache::builder().ttl(secs(10)).stale(secs(100)).retry_after(secs(5));
        builder.clock(&CLOCK).build_stored(Arc::clone(&store), "failing", 0)
    };
    open().insert((), 1).unwrap();
    CLOCK.advance(secs(10));
    let cache = open();
    assert_eq!([(); 3].map(|()| failing(&cache).unwrap()), [1; 3]);
    assert_eq!(RUNS.load(SeqCst), 1);
}

#[test]
fn the_store_is_let_go_when_its_last_cache_is_dropped() {
    let store = Arc::new(Shelf::default());
    let (first, second) = (Tool::new(&store), Tool::new(&store));
    assert_eq!(block_on(first.later(1)).unwrap(), 101);
    drop(first);
    assert_eq!([second.plain(1), second.plain(2)], [101, 201]);
    drop(second);
    // Every thread that works for the store has a reference to it.
    eventually(|| Arc::strong_count(&store) == 1);
    assert_eq!(Tool::new(&store).plain(2), 201);
}

#[cfg(target_os = "linux")]
#[test]
fn a_dropped_store_has_closed_its_file_and_left_it_whole() {
    let is_open = || {
        let links = std::fs::read_dir("/proc/self/fd").unwrap().flatten();
        let mut files = links.filter_map(|link| std::fs::read_link(link.path()).ok());
        files.any(|file| file.to_string_lossy().contains("owned-closed.db"))
    };
    let open = |file| Tool::with(Cache::builder().build_stored(scratch(file), "results", 1));
    let tool = open("owned-closed.db");
    assert_eq!(tool.plain(1), 101);
    assert!(is_open());
    drop(tool);
    eventually(|| !is_open());
    std::fs::copy(scratch_path("owned-closed.db"), scratch_path("owned-copy.db")).unwrap();
    assert_eq!(open("owned-copy.db").results.get(&1), Some(101));
}

#[test]
fn an_invalidation_that_is_still_queued_outlives_its_cache() {
    let store = Arc::new(Shelf::default());
    let tool = Tool::new(&store);
    assert_eq!([tool.plain(1), tool.plain(2)], [101, 202]);
    store.set_down(true);
    assert!(tool.results.invalidate(&1).is_err());
    drop(tool);
    assert!(Arc::strong_count(&store) > 1);

    store.set_down(false);
    eventually(|| Arc::strong_count(&store) == 1);
    let tool = Tool::new(&store);
    assert_eq!([1, 2].map(|n| tool.results.get(&n)), [None, Some(202)]);
}

#[test]
fn a_cache_can_be_dropped_on_a_thread_of_its_own_store() {
    static CACHE: Mutex<Option<StoredCache<u32, u32>>> = Mutex::new(None);
    let store = Arc::new(scratch("owned-own-thread.db"));
    let builder = Cache::builder().on_evict(|_, _, _| drop(CACHE.lock().unwrap().take()));
    let cache = builder.build_stored(Arc::clone(&store), "results", 1);
    cache.insert(1, 1).unwrap();
    *CACHE.lock().unwrap() = Some(cache);

    // The thread that reads the log removes the entry, and so calls `on_evict`.
    Tool::new(&Arc::new(scratch("owned-own-thread.db"))).results.invalidate(&1).unwrap();
    eventually(|| Arc::strong_count(&store) == 1);
}

#[test]
fn a_store_that_is_down_fails_no_call() {
    let store = Arc::new(Shelf::default());
    store.set_down(true);
    let tool = Tool::new(&store);
    assert_eq!([tool.plain(1), tool.plain(1)], [101; 2]);
    assert!(tool.results.insert(2, 7).is_err());
    assert_eq!([2, 3].map(|n| tool.results.get(&n)), [Some(7), None]);
    assert!(tool.results.clear().is_err());
    assert_eq!((tool.results.stats().entries, tool.results.stats().store_errors), (0, 4));
    store.set_down(false);
}
