use memo_runtime::memoize;

#[memoize(store = DISK, name = "b", last)]
fn latest() {}

#[memoize(store = DISK, name = "c", local)]
fn per_thread() {}

#[memoize(store = DISK, name = "d", callback = done)]
fn later(done: impl FnOnce(u8) + Send + 'static) {
    done(1);
}

#[memoize(store = DISK, name = "e")]
fn opaque(_: impl Copy) {}

fn main() {}
