use memo_runtime::memoize;

#[memoize(ttl = 1, stale = 1, background)]
fn bare() {}

#[memoize(ttl = 1, background = std::thread::spawn)]
fn never_stale() {}

#[memoize(stale = 1, jitter = 1)]
fn never_expires() {}

#[memoize(ttl = 1, stale = 1, background = std::thread::spawn, skip(log))]
fn borrows(name: Option<&str>, log: &mut String) { *log += name.unwrap() }

#[memoize(ttl = 1, stale = 1, background = tokio::spawn)]
fn eager() -> impl Future<Output = u32> { std::future::ready(1) }

#[derive(Clone, Debug, Hash, PartialEq, Eq)]
struct Shop;

impl Shop {
    #[memoize(ttl = 1, stale = 1, background = std::thread::spawn)]
    fn show(&self) -> String { format!("{self:?}") }
}

fn main() {}
