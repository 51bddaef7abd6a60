use memo_runtime::memoize;

#[memoize(valid_if = *v > least)]
fn no_parameter(least: u32) -> u32 { least }

#[memoize(batch = ids, in_order, valid_if = |v| *v > 0)]
fn batch(ids: &[u32]) -> Vec<u32> { ids.to_vec() }

#[memoize(callback = done, valid_if = |v| *v > 0)]
fn callback(done: impl FnOnce(u32) + Send + 'static) { done(1) }

#[memoize(scoped, valid_if = |v| *v > 0)]
fn solver() -> u32 { 1 }

#[memoize(valid_if = |v| *v > least)]
fn prepared(least: u32) -> impl Future<Output = u32> {
    let next = least + 1;
    async move { next }
}

fn main() {}
