use memo_runtime::memoize;

#[async_recursion::async_recursion]
#[memoize(handle)]
async fn depth(n: u32) -> u32 { if n == 0 { 0 } else { 1 + depth(n - 1).await } }

fn main() {}
