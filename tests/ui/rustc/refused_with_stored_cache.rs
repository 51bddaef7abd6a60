use memo_runtime::store::StoredCache;
use memo_runtime::{Cache, memoize};

#[memoize(cache = cache, track)]
fn tracked(cache: &StoredCache<u32, u32>, n: u32) -> u32 {
    n
}

#[memoize(cache = cache, callback = done)]
fn later(cache: &StoredCache<u32, u32>, n: u32, done: impl FnOnce(u32) + Send + 'static) {
    done(n);
}

fn main() {
    let _ = Cache::<u32, u32>::builder().build_stored("cache.db", "name", 1);
}
