use memo_runtime::memoize;

#[memoize]
const fn f(n: u32) -> u32 { n }

const ONE: u32 = f(1);

fn main() {}
