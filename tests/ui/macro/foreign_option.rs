use memo_runtime::memoize;

#[memoize(size = 10)]
fn f0(n: u32) -> u32 { n }

#[memoize(max_size = 10)]
fn f1(n: u32) -> u32 { n }

#[memoize(time = 60)]
fn f2(n: u32) -> u32 { n }

#[memoize(ttl_secs = 60)]
fn f3(n: u32) -> u32 { n }

#[memoize(ttl_millis = 250)]
fn f4(n: u32) -> u32 { n }

#[memoize(time_refresh = true)]
fn f5(n: u32) -> u32 { n }

#[memoize(refresh = true)]
fn f6(n: u32) -> u32 { n }

#[memoize(convert = "{ n }")]
fn f7(n: u32) -> u32 { n }

#[memoize(unbound)]
fn f8(n: u32) -> u32 { n }

#[memoize(result = true)]
fn f9(n: u32) -> u32 { n }

#[memoize(option = true)]
fn f10(n: u32) -> u32 { n }

#[memoize(cache_err = true)]
fn f11(n: u32) -> u32 { n }

#[memoize(cache_none = true)]
fn f12(n: u32) -> u32 { n }

#[memoize(result_fallback = true)]
fn f13(n: u32) -> u32 { n }

#[memoize(force_refresh = { n > 1 })]
fn f14(n: u32) -> u32 { n }

#[memoize(with_cached_flag = true)]
fn f15(n: u32) -> u32 { n }

#[memoize(sync_writes = "by_key")]
fn f16(n: u32) -> u32 { n }

#[memoize(sync_writes_buckets = 8)]
fn f17(n: u32) -> u32 { n }

#[memoize(sync_lock = "mutex")]
fn f18(n: u32) -> u32 { n }

#[memoize(unsync_reads = true)]
fn f19(n: u32) -> u32 { n }

#[memoize(shards = 4)]
fn f20(n: u32) -> u32 { n }

#[memoize(in_impl = true)]
fn f21(n: u32) -> u32 { n }

#[memoize(companions = false)]
fn f22(n: u32) -> u32 { n }

#[memoize(companions_vis = "pub")]
fn f23(n: u32) -> u32 { n }

#[memoize(type = "SizedCache<u32, u32>")]
fn f24(n: u32) -> u32 { n }

#[memoize(ty = "SizedCache<u32, u32>")]
fn f25(n: u32) -> u32 { n }

#[memoize(create = "{ SizedCache::with_size(1) }")]
fn f26(n: u32) -> u32 { n }

#[memoize(redis = true)]
fn f27(n: u32) -> u32 { n }

#[memoize(cache_prefix_block = "{ 1 }")]
fn f28(n: u32) -> u32 { n }

#[memoize(disk = true)]
fn f29(n: u32) -> u32 { n }

#[memoize(disk_dir = "cache")]
fn f30(n: u32) -> u32 { n }

#[memoize(durable = true)]
fn f31(n: u32) -> u32 { n }

#[memoize(sync_to_disk_on_cache_change = true)]
fn f32(n: u32) -> u32 { n }

#[memoize(connection_config = "config()")]
fn f33(n: u32) -> u32 { n }

#[memoize(map_error = "|e| e")]
fn f34(n: u32) -> u32 { n }

#[memoize(key = "u32")]
fn f35(n: u32) -> u32 { n }

#[memoize(ttl = "Duration::from_secs(60)")]
fn f36(n: u32) -> u32 { n }

#[memoize(expires = true)]
fn f37(n: u32) -> u32 { n }

#[memoize(Capacity: 10)]
fn f38(n: u32) -> u32 { n }

#[memoize(TimeToLive: std::time::Duration::from_secs(1))]
fn f39(n: u32) -> u32 { n }

#[memoize(SharedCache)]
fn f40(n: u32) -> u32 { n }

#[memoize(Ignore: n)]
fn f41(n: u32) -> u32 { n }

#[memoize(CustomHasher: FxHashMap)]
fn f42(n: u32) -> u32 { n }

#[memoize(HasherInit: FxHashMap::default())]
fn f43(n: u32) -> u32 { n }

#[memoize(limit = 10)]
fn f44(n: u32) -> u32 { n }

#[memoize(SharedCache, Capacity: 10)]
fn f45(n: u32) -> u32 { n }

fn main() {}
