//! Without `js`, each of these is a compile error. `.ci/run wasm` checks that.

#![allow(dead_code)]

use memo_runtime::memoize;

#[memoize(ttl = "1m")]
fn lifetime() {}

#[memoize(idle = "1m", handle)]
fn idle() {}

#[memoize(expires = |_| std::time::Duration::MAX, local)]
fn expires() {}

#[memoize(capacity = 1, policy = cost)]
fn cost() {}

#[memoize(sweep = "1m")]
fn sweep() {}

#[memoize(wait = "1s")]
async fn wait() {}
