use memo_runtime::{Slot, memoize};

struct Text(Slot<u32>);

impl Text {
    #[memoize(cache = self.0, ttl = "1h")]
    fn slot(&self) -> u32 { 1 }

    #[memoize(local, handle, capacity = 8)]
    fn local(&self) -> u32 { 1 }

    #[memoize(cache = self.0, version = 2)]
    fn version(&self) -> u32 { 1 }

    #[memoize(batch = id)]
    fn misnamed(&self, _ids: &[u32]) {}
}

#[memoize(capacity = 8, eq = |old, new| old == new)]
fn compared(_n: u32) {}

#[memoize(scoped, capacity = 8)]
async fn scoped() {}

#[memoize(batch = ids, in_order, skip(_db))]
fn batch(_db: &str, _log: &mut String, ids: &[u32]) -> Vec<u32> { ids.to_vec() }

#[memoize(handle, skip(log), tags = [log])]
fn tagged(log: &mut String) { log.clear() }

#[memoize(ttl = 5min)]
fn unit() {}

fn main() {}
