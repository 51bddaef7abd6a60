use memo_runtime::memoize;

#[memoize(size = 10)]
fn f0(n: u32) -> u32 { n }

#[memoize(max_size = 10)]
fn f1(n: u32) -> u32 { n }

#[memoize(time = 60)]
fn f2(n: u32) -> u32 { n }

#[memoize(ttl_secs = 60)]
fn f3(n: u32) -> u32 { n }

#[memoize(convert = "{ n }")]
fn f4(n: u32) -> u32 { n }

#[memoize(Capacity: 10)]
fn f5(n: u32) -> u32 { n }

#[memoize(TimeToLive: std::time::Duration::from_secs(1))]
fn f6(n: u32) -> u32 { n }

#[memoize(limit = 10)]
fn f7(n: u32) -> u32 { n }

#[memoize(SharedCache)]
fn f8(n: u32) -> u32 { n }

fn main() {}
