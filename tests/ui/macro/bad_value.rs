use memo_runtime::memoize;

#[memoize(capacity = -1)]
fn f0(n: u32) -> u32 { n }

#[memoize(capacity)]
fn f1(n: u32) -> u32 { n }

#[memoize(last = true)]
fn f2(n: u32) -> u32 { n }

#[memoize(policy = fifo)]
fn f3(n: u32) -> u32 { n }

#[memoize(key = "n")]
fn f4(n: u32) -> u32 { n }

#[memoize(tags = "users")]
fn f5(n: u32) -> u32 { n }

#[memoize(skip = n)]
fn f6(n: u32) -> u32 { n }

#[memoize(handle = "Name")]
fn f7(n: u32) -> u32 { n }

#[memoize(ttl = 1 capacity = 2)]
fn f8(n: u32) -> u32 { n }

#[memoize(key = n +, ttl = 1)]
fn f9(n: u32) -> u32 { n }

#[memoize("ttl")]
fn f10(n: u32) -> u32 { n }

#[memoize(key = |n| n % 2)]
fn f11(n: u32) -> u32 { n }

#[memoize(ttl = |v| v.lifetime)]
fn f12(n: u32) -> u32 { n }

fn main() {}
