//! The `tracing` and `metrics` features: `cargo test --workspace --features observability --test observability`.

mod metrics;
mod tracing;

use memo_runtime::store::Sqlite;

/// A store that cannot work, because its path is a folder.
fn broken_store() -> Sqlite {
    Sqlite::new(env!("CARGO_TARGET_TMPDIR"))
}
