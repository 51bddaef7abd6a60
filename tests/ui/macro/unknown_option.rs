use memo_runtime::memoize;

#[memoize(capcity = 10)]
fn typo(n: u32) -> u32 { n }

#[memoize(tll = "5s", handle)]
fn with_handle(n: u32) -> u32 { n }

fn main() {
    typo(1);
    with_handle::invalidate(1);
}
