use memo_runtime::memoize;

#[memoize(cache = SHARED, ttl = 1)]
fn f0(n: u32) -> u32 { n }

#[memoize(last, capacity = 2)]
fn f1(n: u32) -> u32 { n }

#[memoize(local, sweep = 1)]
fn f2(n: u32) -> u32 { n }

#[memoize(policy = lru, importance = |v| 1)]
fn f3(n: u32) -> u32 { n }

#[memoize(eq = |old, new| old == new)]
fn f4(n: u32) -> u32 { n }

#[memoize(version = 2)]
fn f5(n: u32) -> u32 { n }

#[memoize(store = DISK)]
fn f6(n: u32) -> u32 { n }

#[memoize(local)]
async fn task() {}

#[memoize(callback = done)]
fn answers_twice(done: impl FnOnce(u32)) -> u32 { done(1); 1 }

#[memoize(scoped, ttl = 1)]
fn f7(n: u32) -> u32 { n }

#[memoize(scoped)]
async fn scoped_task() {}

fn main() {}
