//! The options of `cached` 0.46 to 4.1, of `memoize` and of their like, and what to write instead.

/// Their spellings, and the fix.
const FOREIGN: &[(&[&str], &str)] = &[
    (&["size", "max_size", "limit", "max_capacity", "Capacity"], "write `capacity = 1000`"),
    (&["time", "ttl_secs", "TimeToLive"], "write `ttl = \"30s\"`"),
    (&["ttl_millis"], "write `ttl = \"250ms\"`"),
    (&["time_refresh", "refresh"], "write `idle = \"5m\"` in place of both it and the lifetime"),
    (&["time_to_idle"], "write `idle = \"5m\"`"),
    (&["convert"], "write `key = user.id`, with no quotes and no type"),
    (&["Ignore"], "write `skip(db)`, if the result never depends on that argument"),
    (&["CustomHasher", "HasherInit"], "write `hasher = std::hash::RandomState::new()`"),
    (&["force_refresh"], "write `refresh_if = force`"),
    (&["option"], "write `cache_if = |v| v.is_some()`"),
    (&["cache_err"], "write `cache_errors`"),
    (&["result_fallback"], "write `stale = \"1h\"`, for how long the old value may stand in"),
    (&["with_cached_flag"], "write `handle` on a free function, and call its `with_source`"),
    (&["ty", "type", "create"], "write `cache = CACHE`, with a `static` `Cache` of your own"),
    (&["companions", "companions_vis"], "write `handle`, which has the function's visibility"),
    (&["redis"], "write `store = REDIS, name = \"prices\"`, with a `static` `store::Redis`"),
    (
        &["disk", "disk_dir"],
        "write `store = DISK, name = \"prices\"`, with a `static` `store::Sqlite`",
    ),
    (&["cache_prefix_block"], "write `name = \"prices\"`, or give the store a `Redis::prefix`"),
    (&["result"], "remove it, since an `Err` is not kept unless you write `cache_errors`"),
    (
        &["sync_writes"],
        "remove it, since callers with equal keys share a run unless you write `wait = 0`",
    ),
    (&["in_impl"], "remove it, since a method needs no option; `self` is then part of the key"),
    (&["map_error"], "remove it, since the body runs when a store fails"),
    (&["unbound", "cache_none", "SharedCache"], "remove it, since that is the default here"),
    (
        &["sync_writes_buckets", "sync_lock", "unsync_reads", "shards"],
        "remove it, since locking needs no settings here",
    ),
    (
        &["durable", "sync_to_disk_on_cache_change", "connection_config"],
        "remove it, since a store's settings are on the store",
    ),
];

/// The fix for `name`, in whatever case and with or without underscores.
pub(super) fn advice(name: &str) -> Option<&'static str> {
    let fold = |name: &str| name.trim_start_matches("r#").to_lowercase().replace('_', "");
    let has_it = |theirs: &[&str]| theirs.iter().any(|their| fold(their) == fold(name));
    FOREIGN.iter().find(|(theirs, _)| has_it(theirs)).map(|(_, advice)| *advice)
}

/// Whether another crate spells an option exactly so.
pub(super) fn is_option(name: &str) -> bool {
    FOREIGN.iter().any(|(theirs, _)| theirs.contains(&name))
}
