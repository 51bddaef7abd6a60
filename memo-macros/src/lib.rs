//! The `#[memoize]` attribute. Use it through `memo-runtime`, which re-exports it.

#![forbid(unsafe_code)]

mod check;
mod expand;
mod guide;
mod parse;
mod scan;
mod stages;

use proc_macro::TokenStream;

/// Caches the results of a function, sync or async.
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
/// assert_eq!(price("tea", 2)?, 500); // returns the cached value
/// # Ok::<(), std::io::Error>(())
/// ```
///
/// With no options, every argument is in the key, **the cache has no bound**, and nothing expires.
/// Concurrent callers with equal keys share one run of the body. `None` is cached, and an `Err` is not.
///
/// An argument can be a `Hash + Eq + Clone` type, a float, a hash map or set, or a borrowed form such
/// as `&str`. The value must be `Clone`. The cached copies of both must be `Send + Sync + 'static`.
///
/// This page is a summary. The guide has [the details of each option][options], [recipes] and
/// [troubleshooting].
///
/// [options]: ../memo_runtime/guide/options/index.html
/// [recipes]: ../memo_runtime/guide/recipes/index.html
/// [troubleshooting]: ../memo_runtime/guide/troubleshooting/index.html
///
/// # Options
///
/// An option marked *per call* can use the function's arguments. The others are evaluated once, on
/// first use. A *duration* is a string (`"250ms"`, `"1h 30m"`, `"7d"`), whole seconds, or a `Duration`.
/// In a closure, `v` is a reference to the cached value, which for a `Result<T, E>` is the `T`.
///
/// ## The key
///
/// - `key = expr`: *per call*. Use this as the key instead of the arguments. With `key = ()`, all calls
///   share one entry.
/// - `skip(a, b)`: leave these arguments, or `self`, out of the key. Skip only what never changes the
///   result.
/// - `hasher = expr`: a `BuildHasher`. The default is fast and randomly seeded.
/// - `last`: cache only the latest call. Keys need `PartialEq`, not `Hash`.
/// - `eq = |old, new| bool`: with `last`, your own comparison of two keys.
///
/// ## Expiry
///
/// - `ttl = duration`: expire this long after the body finished. The expression may use an argument,
///   to give each entry its own lifetime.
/// - `idle = duration`: expire this long after the last use.
/// - `expires = |v| Duration`: compute a lifetime from each value. If you combine these three, the
///   earliest expiry applies.
/// - `stale = duration`: for this long after expiry, one caller refreshes the entry while the others
///   get the old value. If the refresh returns `Err`, that caller gets the old value too.
/// - `stale_if = |e| bool`: choose the errors for which the caller gets the stale value. Any other
///   error is returned, and removes the stale entry.
/// - `background = spawn`: with `stale`, refresh in a job, so that no caller waits. `spawn` is a
///   function such as `tokio::spawn` or `std::thread::spawn`. The job owns copies of the arguments,
///   and does not see its caller's thread-locals or task-locals.
/// - `background_local = spawn`: the same for an `async fn` whose future is not `Send`, with a `spawn`
///   such as `tokio::task::spawn_local`.
/// - `jitter = duration`: shorten each lifetime by a random amount, so that entries do not all expire
///   together. The amount is at most this, and at most half of the lifetime. Needs `ttl` or `expires`.
/// - `sweep = duration`: free expired entries this often, even if the function is not called.
/// - `clock = &CLOCK`: read the time from a `ManualClock`, for tests.
///
/// ## Bounds
///
/// - `capacity = n`: hold at most `n` entries. Zero caches nothing.
/// - `weight = |v| usize`: make `capacity` limit the total of these weights, such as bytes. Write
///   `|key, v|` to use the key too.
/// - `policy = adaptive`, `lru` or `cost`: the eviction policy. `adaptive`, the default, aims at the
///   best hit ratio. `cost` keeps the entries that took longest to compute.
/// - `importance = |v| u64`: select `policy = cost`, and rank entries by this number.
/// - `on_evict = |key, v, cause| ()`: called once for each entry that is removed, with a `Cause`.
///
/// ## What is cached
///
/// - `cache_if = |v| bool`: cache only the values that pass this test.
/// - `cache_errors`: cache an `Err` too. In closures, `v` is then the whole `Result`.
/// - `retry_after = duration`: after an `Err`, do not run the body for that key for this long. Callers
///   get the stale value, or else a clone of the error.
/// - `clone_error = |e| E`: copy an error that is not `Clone`, so that all callers that waited for a
///   failed run get it. Without this they run the body again, which can flood a back end.
/// - `valid_if = |v| bool`: *per call*. If the cached value fails this test, run the body and replace
///   the value. Concurrent callers share that run.
/// - `refresh_if = expr`: *per call*. If true, run the body and replace the entry. Concurrent callers
///   do not share that run.
/// - `track`: remove an entry when a memoized result that its body used is invalidated, is replaced or
///   expires. `untracked` hides a call from this.
///
/// ## Callers
///
/// - `wait = duration`: limit how long a caller waits for another caller's run. After that, it runs the
///   body itself. Default: no limit.
/// - `local`: give each thread its own cache, so that keys and values need not be `Send` or `Sync`. Not
///   for an `async fn`.
/// - `scoped`: keep the cache only until the outermost call on the thread returns, so that a solver can
///   skip its graph or text. It combines only with `key`, `skip`, `hasher`, `cache_if`, `cache_errors`,
///   `capacity`, `weight`, `policy` and `crate`. Not for an `async fn`.
/// - `callback = done`: the function delivers its result through the argument `done`, an
///   `impl FnOnce(V) + Send + 'static`.
///
/// ## Batches
///
/// - `batch = ids`: cache each element of the argument `ids`, a `&[K]` or `Vec<K>`, separately. The body
///   gets only the missing elements, and returns a `HashMap` or `BTreeMap`. `v` is then an `Option`.
/// - `in_order`: with `batch`, the body returns a `Vec` with one value for each id, in their order.
///
/// ## Control
///
/// - `handle`, or `handle = Name`: for a free function `f`, add `f::peek`, `prime`, `invalidate`,
///   `expire`, `refresh`, `uncached`, `with_source`, `clear` and `stats`. If threads share the cache,
///   `f::cache` changes its settings.
/// - `cache = expr`: *per call*. Use a `Cache`, `StoredCache`, `Last` or `Slot` that you own, such as
///   `self.area`. Settings such as `capacity` then go on the `Cache`'s builder, not on the attribute.
/// - `tags = [expr, ...]`: *per call*. On a miss, label the entry for `invalidate_tag`.
/// - `name = "..."`: the cache's name. Default: the function's path, such as `app::price`.
/// - `store = STORE`: also keep results in SQLite or Redis. Needs `name`, and the `sqlite` or `redis`
///   feature.
/// - `version = n`: with `store`, a number or text. Change it to hide the older entries.
/// - `crate = path`: the path of `memo_runtime`, if you rename or re-export it.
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
