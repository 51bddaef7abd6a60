//! The `#[memoize]` attribute. Use it through `memo-runtime`, which re-exports it.

#![forbid(unsafe_code)]

mod check;
mod expand;
mod guide;
mod parse;
mod scan;
mod stages;

use proc_macro::TokenStream;

/// Makes a function, sync or async, remember its results.
///
/// ```
/// use memo_runtime::memoize;
///
/// #[memoize(ttl = "30s", capacity = 1000)]
/// fn price(sku: &str, quantity: u32) -> Result<u32, std::io::Error> {
///     Ok(250 * quantity) // a slow query
/// }
///
/// assert_eq!(price("tea", 2)?, 500); // runs the body
/// assert_eq!(price("tea", 2)?, 500); // does not
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// With no option, every argument is in the key, **the cache has no bound**, and nothing expires.
/// Concurrent callers with equal keys share one run. An `Err` is not kept; `None` is.
///
/// Arguments are `Hash + Eq + Clone`, floats, hash maps and sets, or borrowed forms of these such
/// as `&str`. The value is `Clone`. Both are stored as `Send + Sync + 'static`.
///
/// # Options
///
/// Those marked *per call* see the arguments; the others are evaluated once, on first use. A
/// *duration* is a string (`"250ms"`, `"1h 30m"`, `"7d"`), whole seconds, or a `Duration`. In a
/// closure, `v` is a reference to the stored value: the `T` of a `Result<T, E>`.
///
/// **The key**
///
/// - `key = expr`: *per call*, the key in place of the arguments. `key = ()` runs once.
/// - `skip(a, b)`: leave these arguments, or `self`, out of the key. Safe only if the result never
///   depends on them.
/// - `hasher = expr`: a `BuildHasher`. The default is fast and randomly seeded.
/// - `last`: keep only the latest call. Keys need `PartialEq`, not `Hash`.
/// - `eq = |old, new| bool`: with `last`, your own comparison of two keys.
///
/// **What is kept**
///
/// - `cache_if = |v| bool`: keep only the values that pass.
/// - `cache_errors`: keep an `Err` too. `v` is then the whole `Result`.
/// - `retry_after = duration`: after an `Err`, do not run the body for that key for this long. Callers
///   get the stale value, or else a clone of the error.
/// - `clone_error = |e| E`: how to copy an error that is not `Clone`, so that all callers that waited
///   for a failed run get it. Without this, they run the body again.
/// - `valid_if = |v| bool`: *per call*; a stored value that fails is replaced. The callers that reject
///   it share one run.
/// - `refresh_if = expr`: *per call*; when true, run the body and replace the entry. Such callers do
///   not share runs.
/// - `track`: an entry lives no longer than any memoized result that its body used. It goes when one
///   of those is invalidated or replaced, and expires with the first. `untracked` hides a call.
///
/// **Expiry**
///
/// - `ttl = duration`: expire this long after the body finished. If the expression uses an argument,
///   each run gives its entry its own lifetime.
/// - `idle = duration`: expire this long after the last use.
/// - `expires = |v| Duration`: a lifetime for each value. The earliest of these three wins.
/// - `stale = duration`: for this long after expiry, one caller refreshes while the others get the
///   old value. If the refresh returns `Err`, that caller gets the old value too.
/// - `stale_if = |e| bool`: choose the errors that are answered with the stale value. Any other is
///   returned, and removes the stale entry.
/// - `background = spawn`: with `stale`, nobody waits for the refresh. It is a job for `spawn`, such as
///   `tokio::spawn` or `std::thread::spawn`, and owns copies of the arguments. The job does not see
///   its caller's thread-locals or task-locals.
/// - `background_local = spawn`: the same for an `async fn` whose future is not `Send`, with a `spawn`
///   such as `tokio::task::spawn_local`.
/// - `jitter = duration`: shorten each lifetime by a random amount, up to this or half of it, so that
///   entries made together do not expire together. Needs `ttl` or `expires`.
/// - `sweep = duration`: free expired entries this often, even if nothing calls.
/// - `clock = &CLOCK`: read the time from a `ManualClock`, for tests.
///
/// **Bounds**
///
/// - `capacity = n`: at most `n` entries. Zero keeps nothing.
/// - `weight = |v| usize`: `capacity` bounds the total of these weights. `|key, v|` sees the key too.
/// - `policy = adaptive`, `lru` or `cost`: what goes when the cache is full. `adaptive`, the
///   default, aims at the best hit ratio; `cost` keeps what took longest to compute.
/// - `importance = |v| u64`: `policy = cost` with your own measure.
/// - `on_evict = |key, v, cause| ()`: called once for each entry that leaves, with a `Cause`.
///
/// **Callers**
///
/// - `wait = duration`: the longest to wait for another's run before running the body. Default: no
///   limit.
/// - `local`: one cache for each thread, so nothing need be `Send` or `Sync`. Not for `async fn`.
/// - `scoped`: for a solver. The cache lasts for one outermost call on its thread, so a graph or a
///   text can be skipped. Only beside `key`, `skip`, `hasher`, `cache_if`, `cache_errors`,
///   `capacity`, `weight`, `policy` and `crate`. Not for `async fn`.
/// - `callback = done`: the result arrives through the argument `done`, an
///   `impl FnOnce(V) + Send + 'static`.
///
/// **Batches**
///
/// - `batch = ids`: give each element of the argument `ids`, a `&[K]` or `Vec<K>`, its own entry. The
///   body gets only the missing ones, and returns a `HashMap` or `BTreeMap`. `v` is then an `Option`.
/// - `in_order`: with `batch`, the body returns a `Vec` with one value for each id, in their order.
///
/// **Control**
///
/// - `handle`, or `handle = Name`: for a free function `f`, add `f::peek`, `prime`, `invalidate`,
///   `expire`, `refresh`, `uncached`, `with_source`, `clear`, `stats` and `cache`.
/// - `cache = expr`: *per call*, use a `Cache`, `StoredCache`, `Last` or `Slot` that you own, such
///   as `self.area`.
///   It has its own settings, so `ttl`, `capacity` and their like are refused beside it.
/// - `tags = [expr, ...]`: *per call*, on a miss, label the entry for `invalidate_tag`.
/// - `name = "..."`: the cache's name. Default: the path of the function's module, or of a method's
///   type, and the function's name.
/// - `store = STORE`: a second tier, with the `sqlite` or `redis` feature. Needs `name`.
/// - `version = n`: with `store`, a number or text. Change it to hide the older entries.
/// - `crate = path`: where `memo_runtime` is, if it is renamed or re-exported.
#[proc_macro_attribute]
pub fn memoize(options: TokenStream, item: TokenStream) -> TokenStream {
    stages::run(options.into(), item.into()).into()
}

/// Builds `memo-runtime`'s `guide` module. It is no part of the public API.
#[doc(hidden)]
#[proc_macro]
pub fn __guide_pages(list: TokenStream) -> TokenStream {
    guide::modules(list.into()).unwrap_or_else(syn::Error::into_compile_error).into()
}
