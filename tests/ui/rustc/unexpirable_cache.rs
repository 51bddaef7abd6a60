use memo_runtime::{Slot, memoize};

static TOKEN: Slot<u64> = Slot::new();

#[memoize(cache = TOKEN, key = (), ttl = seconds)]
fn token(seconds: u64) -> u64 { seconds }

fn main() {}
