use memo_runtime::memoize;

#[memoize(idle = seconds)]
fn f(seconds: u64) -> u64 { seconds }

#[memoize(handle, skip(db), key = db.len())]
fn g(db: &str) -> usize { db.len() }

fn main() {}
