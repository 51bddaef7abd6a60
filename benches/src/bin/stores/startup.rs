//! A program that opens a SQLite store, gets one hit and exits, against one that does nothing.
//!
//! Both are this program, started again with [`ROLE`] in its environment.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};
use std::sync::LazyLock;

use anyhow::{Result, ensure};
use memo_benches::table::{Row, Target};
use memo_benches::timing::interleave;
use memo_runtime::memoize;
use memo_runtime::store::Sqlite;

use crate::folder::FOLDER;
use crate::workload::{KEYS, PATIENCE, User, Value, figure, millis};

/// The variable that makes this program a child, and says what the child does.
const ROLE: &str = "MEMO_STARTUP_ROLE";
/// The variable that has the path of the child's database.
const DATABASE: &str = "MEMO_STARTUP_DATABASE";
const ROUNDS: usize = 101;

static STORE: LazyLock<Sqlite> = LazyLock::new(|| {
    let path = PathBuf::from(env::var_os(DATABASE).expect("the parent sets it"));
    Sqlite::new(path).max_bytes(100 << 20).timeout(PATIENCE)
});

#[memoize(store = STORE, name = "user", version = 1, ttl = "1h", handle)]
fn user(id: u64) -> User {
    User::of(id)
}

/// If this process is a child, does the child's work and returns its exit code.
pub fn run_as_child() -> Option<ExitCode> {
    let succeeded = match env::var(ROLE).ok()?.as_str() {
        "fill" => (0..KEYS).all(|id| user(id) == User::of(id)) && user::stats().store_errors == 0,
        "hit" => user(7) == User::of(7) && user::stats().hits == 1,
        role => role == "nothing",
    };
    Some(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Runs a child to its end, and returns the milliseconds that it took.
fn time_child(role: &str) -> Result<f64> {
    let mut command = Command::new(env::current_exe()?);
    command.env(ROLE, role).env(DATABASE, FOLDER.join("startup.db"));
    let mut succeeded = false;
    let time = millis(|| succeeded = command.status().is_ok_and(|status| status.success()));
    ensure!(succeeded, "the child with the role {role:?} failed");
    Ok(time)
}

pub fn rows() -> Result<Vec<Row>> {
    time_child("fill")?;
    let times = interleave(ROUNDS, 2, |which| time_child(["hit", "nothing"][which]))?;
    let mut extra: Vec<f64> =
        times[0].iter().zip(&times[1]).map(|(hit, nothing)| hit - nothing).collect();
    extra.sort_by(f64::total_cmp);
    let name = "SQLite, a program with one hit, over one that does nothing";
    Ok(vec![figure(name, "ms", Target::AtMost(5.0), extra[ROUNDS / 2])])
}
