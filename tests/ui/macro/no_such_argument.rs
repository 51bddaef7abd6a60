use memo_runtime::memoize;

#[memoize(skip(bd))]
fn f(db: &str, id: u32) -> usize { db.len() + id as usize }

#[memoize(callback = finished)]
fn g(done: impl FnOnce(u32)) { done(1) }

fn main() {}
