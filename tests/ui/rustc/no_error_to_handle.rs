use std::rc::Rc;

use memo_runtime::memoize;

#[memoize(clone_error = |e| e.clone())]
fn plain() -> u32 { 1 }

#[memoize(clone_error = |e| e.clone())]
fn unsendable() -> Result<u32, Rc<str>> { Ok(1) }

#[memoize(ttl = 1, stale = 1, stale_if = |e| e.is_empty())]
fn optional() -> Option<u32> { None }

#[memoize(batch = ids, in_order, clone_error = |e| e.clone())]
fn batch(ids: &[u32]) -> Vec<u32> { ids.to_vec() }

fn main() {}
