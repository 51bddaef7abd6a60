use memo_runtime::{Slot, memoize};

static SLOT: Slot<u32> = Slot::new();

#[memoize(track, cache = SLOT)]
fn answer() -> u32 { 42 }

fn main() {}
