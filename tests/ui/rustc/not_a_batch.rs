use std::collections::HashMap;

use memo_runtime::memoize;

type Rows = Vec<u32>;
struct Connection;

#[memoize(batch = ids)]
fn hidden(ids: &[u32]) -> Rows { ids.to_vec() }

#[memoize(batch = ids, in_order)]
fn map(ids: &[u32]) -> HashMap<u32, u32> { ids.iter().map(|&id| (id, id)).collect() }

#[memoize(batch = ids)]
fn other_key(ids: &[u32]) -> HashMap<u64, u32> { ids.iter().map(|&id| (id.into(), id)).collect() }

#[memoize(batch = ids, in_order, skip(connection))]
fn once(connection: Connection, ids: &[u32]) -> Rows { drop(connection); ids.to_vec() }

fn main() {}
