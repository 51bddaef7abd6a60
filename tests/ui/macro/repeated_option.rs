use memo_runtime::memoize;

#[memoize(ttl = 1, capacity = 5, ttl = 2)]
fn f(n: u32) -> u32 { n }

fn main() {}
