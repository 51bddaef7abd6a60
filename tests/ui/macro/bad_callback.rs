use memo_runtime::memoize;

#[memoize(callback = done)]
fn two(n: u32, done: impl FnOnce(u32, u32) + Send + 'static) { done(n, n) }

#[memoize(callback = done)]
fn none(done: Box<dyn FnOnce() + Send>) { done() }

#[memoize(callback = done)]
fn repeated(n: u32, done: impl Fn(u32) + Send + 'static) { done(n) }

#[memoize(callback = done)]
fn pointer(n: u32, done: fn(u32)) { done(n) }

#[memoize(callback = done)]
fn borrowed(done: impl FnOnce(&str) + Send + 'static) { done("") }

fn main() {}
