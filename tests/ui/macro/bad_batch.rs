use std::collections::{HashMap, HashSet};

use memo_runtime::memoize;

#[memoize(batch = ids)]
fn unordered(ids: &[u32]) -> Result<Vec<u32>, ()> { Ok(ids.to_vec()) }

#[memoize(batch = ids)]
fn set(ids: HashSet<u32>) -> HashMap<u32, u32> { ids.iter().map(|&id| (id, id)).collect() }

#[memoize(batch = ids, skip(ids))]
fn skipped(ids: &[u32]) -> HashMap<u32, u32> { ids.iter().map(|&id| (id, id)).collect() }

#[memoize(batch = id, in_order)]
fn misspelt(ids: &[u32]) -> Vec<u32> { ids.to_vec() }

#[memoize(in_order)]
fn alone(ids: &[u32]) -> Vec<u32> { ids.to_vec() }

fn main() {}
