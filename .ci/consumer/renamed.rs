//! A user's program that calls the dependency `memo`, built outside the checkout by `.ci/packages`.

#[memo::memoize(crate = memo, ttl = "1h", capacity = 100, handle)]
fn length(text: &str) -> usize {
    text.chars().count()
}

fn main() {
    assert_eq!([length("café"), length("café")], [4, 4]);
    assert_eq!((length::stats().hits, length::stats().misses), (1, 1));
    println!("{}", memo::report());
}
