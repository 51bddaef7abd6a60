//! `store =` on SQLite, and everything about stores that does not depend on the back end.

mod call_options;
mod custom;
mod encoding;
mod expiry;
mod file_stamps;
mod golden;
mod options;
mod owned;
mod refresh;
mod servers;
mod shared;
mod shelf;
mod sqlite;
mod tags;
mod validity;
mod versions;

use std::sync::LazyLock;

use memo_runtime::store::Sqlite;

/// An empty store for a `static`.
fn scratch(name: &str) -> Sqlite {
    Sqlite::new(scratch_path(name)).timeout(shared::HANG)
}

fn scratch_path(name: &str) -> std::path::PathBuf {
    static FOLDER: LazyLock<std::path::PathBuf> = LazyLock::new(|| {
        let folder = format!("{}/stores-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        _ = std::fs::remove_dir_all(&folder);
        folder.into()
    });
    FOLDER.join(name)
}
