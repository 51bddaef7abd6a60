use memo_runtime::memoize;

use std::rc::Rc;

#[memoize]
fn value(n: u32) -> Rc<u32> { Rc::new(n) }

#[memoize]
fn key(n: Rc<u32>) -> u32 { *n }

fn main() {}
