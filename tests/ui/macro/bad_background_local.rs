use memo_runtime::memoize;

#[memoize(ttl = 1, stale = 1, background_local)]
async fn bare() {}

#[memoize(ttl = 1, background_local = drop)]
async fn never_stale() {}

#[memoize(ttl = 1, stale = 1, background_local = drop)]
fn not_async() {}

#[memoize(ttl = 1, stale = 1, background = drop, background_local = drop)]
async fn both() {}

#[memoize(ttl = 1, stale = 1, background_local = drop, batch = ids, in_order)]
async fn batch(ids: &[u8]) -> Vec<u8> { ids.to_vec() }

#[memoize(ttl = 1, stale = 1, background_local = drop)]
async fn borrows(_name: Option<&str>) {}

#[memoize(ttl = 1, stale = 1, background_local = drop)]
fn eager() -> impl Future<Output = u32> { std::future::ready(1) }

#[derive(Clone, Debug, Hash, PartialEq, Eq)]
struct Shop;

impl Shop {
    #[memoize(ttl = 1, stale = 1, background_local = drop)]
    async fn show(&self) -> String { format!("{self:?}") }
}

fn main() {}
