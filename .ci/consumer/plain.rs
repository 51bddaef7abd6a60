//! A user's program, built outside the checkout by `.ci/packages`.

use memo_runtime::memoize;

#[memoize(ttl = "1h", capacity = 100, handle)]
fn fibonacci(n: u64) -> u64 {
    if n < 2 { n } else { fibonacci(n - 1) + fibonacci(n - 2) }
}

fn main() {
    assert_eq!(fibonacci(90), 2_880_067_194_370_816_120);
    assert_eq!(fibonacci::stats().misses, 91);
    println!("{}", memo_runtime::report());
}
