//! The temporary folder for the databases and for the server's files.

use std::path::PathBuf;
use std::sync::LazyLock;
use std::{env, process};

/// The program makes this folder before the first section, and removes it after the last.
pub static FOLDER: LazyLock<PathBuf> =
    LazyLock::new(|| env::temp_dir().join(format!("memo-stores-{}", process::id())));
