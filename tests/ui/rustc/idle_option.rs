#![deny(warnings)]

use memo_runtime::memoize;

#[memoize(stale = "1m")]
fn rate(id: u32) -> u32 { id }

#[memoize(weight = |v| v.len())]
fn page(id: u32) -> String { id.to_string() }

#[memoize(stale = "1m", weight = |v| v.len(), handle)]
fn set_later(id: u32) -> String { id.to_string() }

fn main() {
    let _ = (rate(1), page(1), set_later(1));
}
