use memo_runtime::memoize;

#[memoize(callback = done)]
fn read(done: impl FnOnce(std::io::Result<u32>) + Send + 'static) { done(Ok(1)) }

fn main() {}
