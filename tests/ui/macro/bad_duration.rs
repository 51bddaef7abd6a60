use memo_runtime::memoize;

#[memoize(ttl = "30 fortnights")]
fn f0() {}

#[memoize(ttl = "30")]
fn f1() {}

#[memoize(ttl = "")]
fn f2() {}

#[memoize(ttl = 30s)]
fn f3() {}

#[memoize(ttl = 1.5)]
fn f4() {}

#[memoize(ttl = -1)]
fn f5() {}

#[memoize(ttl = "999999999999999999999d")]
fn f6() {}

fn main() {}
