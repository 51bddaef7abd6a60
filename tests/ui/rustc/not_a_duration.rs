use memo_runtime::memoize;

const TTL: &str = "5s";

#[memoize(ttl = TTL)]
fn f() {}

fn main() {}
