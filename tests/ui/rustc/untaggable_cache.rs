use memo_runtime::memoize;

static SLOT: memo_runtime::Slot<u32> = memo_runtime::Slot::new();

#[memoize(cache = SLOT, tags = ["all"])]
fn f() -> u32 { 1 }

fn main() {}
