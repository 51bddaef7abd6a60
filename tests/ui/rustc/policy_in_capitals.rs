use memo_runtime::memoize;

#[memoize(capacity = 100, policy = LRU)]
fn square(n: u32) -> u32 { n * n }

fn main() {}
