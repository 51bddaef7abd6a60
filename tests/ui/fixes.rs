//! What a program looks like once it has followed the advice of a compile error. The test is that
//! this file compiles. Each module is about one group of messages.

#![allow(dead_code, reason = "the functions only have to compile")]

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use memo_runtime::store::{Store, StoredCache};
use memo_runtime::{Cache, Last, ManualClock, Policy, memoize};

static CLOCK: ManualClock = ManualClock::new();
static STORE: LazyLock<Box<dyn Store>> = LazyLock::new(|| unreachable!("nothing is called"));

/// It is `Send + Sync`, but neither `Clone` nor `Hash`.
struct Db;

/// The examples in "write `..`" and "add `..`".
mod examples_of_options {
    use super::*;

    #[derive(Clone)]
    struct Page {
        version: u32,
        rank: u64,
        lifetime: Duration,
    }

    struct User {
        id: u32,
    }

    struct Failure;

    impl Failure {
        fn is_timeout(&self) -> bool {
            true
        }
    }

    #[memoize(
        ttl = "30s", idle = "5m", stale = "10s", jitter = "5s", retry_after = "5s", sweep = "1m",
        wait = "2s", capacity = 1000, policy = lru, weight = |v| v.len(), key = user.id,
        refresh_if = force, name = "prices", clock = &CLOCK, hasher = std::hash::RandomState::new(),
        handle = Name, crate = ::memo_runtime, track,
    )]
    fn settings(user: &User, force: bool) -> String {
        format!("{} {force}", user.id)
    }

    #[memoize(
        expires = |v| v.lifetime, importance = |v| v.rank, policy = cost, capacity = 1000,
        valid_if = |v| v.version >= wanted, stale = "1h", stale_if = |e| e.is_timeout(),
    )]
    fn closures(wanted: u32) -> Result<Page, Failure> {
        Ok(Page { version: wanted, rank: 0, lifetime: Duration::ZERO })
    }

    #[allow(unused_variables, reason = "the example names the parameters for the reader")]
    #[memoize(
        skip(db), cache_if = |v| v.is_some(), on_evict = |key, v, cause| (),
        tags = ["users", format!("user:{id}")], ttl = "250ms", wait = 0,
    )]
    fn tagged(db: &Db, id: u32) -> Option<u32> {
        Some(id)
    }

    #[memoize(last, eq = |old, new| old == new, cache_errors, ttl = std::time::Duration::MAX)]
    fn compared(id: u32) -> Result<u32, u32> {
        Ok(id)
    }

    #[memoize(store = STORE, name = "...", version = 2)]
    fn stored() {}

    #[memoize(ttl = "1m", stale = "1h", background = std::thread::spawn)]
    fn on_a_thread() {}

    #[memoize(ttl = "1m", stale = "1h", background = tokio::spawn)]
    async fn on_a_task() {}

    #[memoize(ttl = "1m", stale = "1h", background_local = tokio::task::spawn_local)]
    async fn on_a_local_task() {}

    const SECONDS: u64 = 5;

    #[memoize(ttl = SECONDS, idle = Duration::from_secs(5), stale = "90s", wait = "1h 30m")]
    fn durations() {}

    #[memoize(handle)]
    fn flagged() {}

    fn source() -> memo_runtime::Source {
        flagged::with_source().1
    }
}

/// An option beside `cache`, and `handle` or `scoped` where they cannot be.
mod owned_caches {
    use super::*;

    struct Shop {
        configured: Cache<u32, String>,
        stored: StoredCache<u32, u32>,
        last: Last<u32, u32>,
        on_one_thread: Cache<u32, Rc<u32>>,
    }

    impl Shop {
        fn new() -> Self {
            let second = Duration::from_secs(1);
            let configured = Cache::builder()
                .ttl(second)
                .capacity(1)
                .idle(second)
                .expires(move |_| second)
                .stale(second)
                .sweep(second)
                .wait(second)
                .weight(String::len)
                .policy(Policy::Cost)
                .importance(|_| 1)
                .on_evict(|_, _, _| ())
                .name("shop")
                .clock(&CLOCK)
                .hasher(std::hash::RandomState::new())
                .jitter(second)
                .retry_after(second)
                .build();
            let stored = Cache::builder().build_stored(&STORE, "shop", "text");
            Self { configured, stored, last: Last::new(), on_one_thread: Cache::new() }
        }

        #[memoize(cache = self.configured, ttl = u64::from(id), tags = ["shop"], track)]
        fn in_place_of_a_slot(&self, id: u32) -> String {
            id.to_string()
        }

        #[memoize(cache = self.stored)]
        fn in_place_of_store(&self, id: u32) -> u32 {
            id
        }

        #[memoize(cache = self.last)]
        fn in_place_of_last(&self, id: u32) -> u32 {
            id
        }

        #[memoize(cache = self.on_one_thread)]
        fn in_place_of_local_and_handle(&self, id: u32) -> Rc<u32> {
            Rc::new(id)
        }

        #[memoize(local, key = id)]
        fn local_without_handle(&self, id: u32) -> Rc<u32> {
            Rc::new(id)
        }

        #[memoize(cache = self.configured, callback = done)]
        fn in_place_of_a_stored_cache(&self, id: u32, done: impl FnOnce(String) + Send + 'static) {
            done(id.to_string());
        }
    }

    #[memoize(cache = cache)]
    fn generic<T: Default + Clone + 'static>(cache: &Cache<(), T>) -> T {
        T::default()
    }

    #[memoize(cache = cache, skip(text))]
    async fn in_place_of_scoped(cache: &Cache<usize, usize>, text: &str, at: usize) -> usize {
        text.len() - at
    }
}

/// Messages about the kind of function.
mod signatures {
    use super::*;

    #[memoize(handle)]
    #[async_recursion::async_recursion]
    async fn above_async_recursion(n: u32) -> u32 {
        if n == 0 { 0 } else { above_async_recursion(n - 1).await }
    }

    #[memoize(store = STORE, name = "concrete")]
    fn calls_a_generic_function() -> usize {
        size_of::<u64>()
    }

    #[memoize(callback = done, handle)]
    fn one_value(id: u32, done: impl FnOnce((u32, u32)) + Send + 'static) {
        done((id, id));
    }

    #[allow(clippy::manual_async_fn, reason = "the advice keeps this form")]
    #[memoize(ttl = 1, stale = 1, background = tokio::spawn, valid_if = |v| *v > 0)]
    fn one_async_block(id: u32) -> impl Future<Output = u32> {
        async move { id }
    }

    trait Priced {
        fn price(&self) -> u32;
    }

    impl Priced for u32 {
        #[memoize]
        fn price(&self) -> u32 {
            *self
        }
    }
}

/// Arguments that cannot be in a key, and values that cannot be kept.
mod keys_and_values {
    use super::*;

    #[derive(Clone, PartialEq, Eq, Hash)]
    struct Word<'a>(&'a str);

    #[memoize(skip(db, log))]
    fn skipped(db: &Db, log: &mut Vec<u32>, id: u32) -> Arc<Db> {
        let _ = db;
        log.push(id);
        Arc::new(Db)
    }

    #[memoize(key = (word.0.to_owned(), *id))]
    fn keyed((log, id): (&mut Vec<u32>, &u32), word: Word<'_>) -> String {
        log.push(*id);
        word.0.to_owned()
    }

    #[memoize(scoped, skip(grid))]
    fn solver(grid: &[Db], at: usize) -> usize {
        grid.len() - at
    }

    #[memoize(handle, key = id, tags = [name])]
    fn taken_out_of_skip(name: &str, id: u32) -> usize {
        name.len() + id as usize
    }

    #[memoize(skip(name), tags = [name])]
    fn without_handle(name: &str) -> usize {
        name.len()
    }

    #[memoize(local)]
    fn per_thread(id: Rc<u32>) -> Rc<u32> {
        id
    }

    #[derive(Clone, PartialEq, Eq, Hash, serde::Serialize, serde::Deserialize)]
    struct Name(String);

    const VERSION: &str = "1.0";

    #[memoize(store = STORE, name = "serde", version = VERSION)]
    fn stored(names: BTreeSet<u32>, name: Name) -> Name {
        Name(format!("{}{}", name.0, names.len()))
    }

    struct Counter(u32);

    impl Counter {
        #[memoize(skip(self))]
        fn next(&mut self) -> u32 {
            self.0 += 1;
            self.0
        }
    }
}

/// Errors that cannot be shared, repeated or tested.
mod errors {
    use std::io;

    use super::*;

    #[memoize(retry_after = 1)]
    fn in_an_arc() -> Result<(), Arc<io::Error>> {
        Ok(())
    }

    #[memoize(retry_after = 1, clone_error = |e| e.kind().into())]
    fn copied() -> io::Result<()> {
        Ok(())
    }

    #[memoize(retry_after = 1, ttl = 1, stale = 1, stale_if = |e| e.source().is_none())]
    fn with_stale() -> Result<(), Box<dyn std::error::Error>> {
        Ok(())
    }

    #[memoize(retry_after = 1, ttl = 1, stale = 1)]
    fn with_stale_and_no_error() {}

    #[memoize(callback = done)]
    fn callback_in_an_arc(done: impl FnOnce(Result<(), Arc<io::Error>>) + Send + 'static) {
        done(Ok(()));
    }

    #[memoize(callback = done, clone_error = |e| e.kind().into())]
    fn callback_copied(done: impl FnOnce(io::Result<()>) + Send + 'static) {
        done(Ok(()));
    }
}

/// What a `background` job cannot keep.
mod jobs {
    use super::*;

    #[memoize(ttl = 1, stale = 1, background = std::thread::spawn, skip(db, shared))]
    fn arguments(db: Arc<Db>, shared: &Arc<Db>, text: &str, owned: String) -> usize {
        usize::from(Arc::ptr_eq(&db, shared)) + text.len() + owned.len()
    }

    #[memoize(ttl = 1, stale = 1, background_local = tokio::task::spawn_local, skip(db))]
    async fn not_send(db: Rc<Db>) {
        drop(db);
    }

    #[derive(Debug)]
    struct Client;

    impl Client {
        #[memoize(ttl = 1, stale = 1, background = std::thread::spawn, skip(self))]
        fn describe(self: Arc<Self>) -> String {
            format!("{:?}", self)
        }
    }
}

/// The list and the result of a `batch`.
mod batches {
    use super::*;

    #[memoize(batch = ids)]
    fn owned_keys(ids: &[&str]) -> HashMap<String, usize> {
        ids.iter().map(|id| (id.to_string(), id.len())).collect()
    }

    #[memoize(batch = ids, skip(db))]
    fn by_reference(db: &Db, ids: Vec<u32>) -> BTreeMap<u32, u32> {
        let _ = db;
        ids.into_iter().map(|id| (id, id)).collect()
    }

    #[memoize(batch = ids, in_order, skip(log))]
    fn in_order(log: &mut Vec<u32>, ids: &[u32]) -> Vec<u32> {
        log.extend(ids);
        ids.to_vec()
    }
}

#[test]
fn a_local_handle_has_a_cache_that_works() {
    #[memoize(local, handle)]
    fn square(n: u32) -> u32 {
        n * n
    }

    assert_eq!([square(3), square(3)], [9, 9]);
    assert_eq!(square::cache().stats().hits, 1);
    square::cache().clear();
    assert_eq!(square::peek(3), None);
}
