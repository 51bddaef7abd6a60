use memo_runtime::memoize;

#[memoize(cache_if = v.is_some())]
fn find(id: u32) -> Option<u32> { Some(id) }

#[memoize(cache_if = *v > 0)]
fn count(id: u32) -> u32 { id }

#[memoize(capacity = 100, weight = v.len() + 1)]
fn page(id: u32) -> String { id.to_string() }

#[memoize(on_evict = drop(v.len()))]
fn text(id: u32) -> String { id.to_string() }

fn main() {}
