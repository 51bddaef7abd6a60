use memo_runtime::memoize;

#[memoize(cache_errors, clone_error = |e| e.clone())]
fn kept() -> Result<u32, String> { Ok(1) }

#[memoize(scoped, clone_error = |e| e.clone())]
fn solver() -> Result<u32, String> { Ok(1) }

#[memoize(clone_error = e.to_string())]
fn no_parameter() -> Result<u32, String> { Ok(1) }

#[memoize(clone_error = |e| format!("{e}") + name)]
fn uses_an_argument(name: &str) -> Result<u32, String> { Ok(name.len() as u32) }

#[memoize(clone_error = |e| *e)]
fn borrowed(name: &str) -> Result<u32, &str> { Err(name) }

#[memoize(ttl = 1, stale_if = |e| e.is_empty())]
fn nothing_stale() -> Result<u32, String> { Ok(1) }

#[memoize(ttl = 1, stale = 1, stale_if = true)]
fn no_closure() -> Result<u32, String> { Ok(1) }

fn main() {}
