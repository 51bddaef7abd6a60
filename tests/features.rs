//! Makes plain `cargo test` run the tests that need the `store` and `testing` features.
//!
//! The root package cannot turn those features on by default, because Cargo would give them to the
//! examples too. `quickstart` would then need a newer compiler, and `replay` would time the checks
//! of `testing`. So this test starts a second `cargo test`, which has the features.
//!
//! `cargo test --workspace` has the features already, and runs those tests directly.

#![cfg(not(feature = "store-and-testing"))]

use std::process::Command;

#[track_caller]
fn cargo_test(targets: &[&str]) {
    let mut command = Command::new(env!("CARGO"));
    command.current_dir(env!("CARGO_MANIFEST_DIR"));
    command.args(["test", "--package=memo-workspace", "--package=memo-runtime"]);
    command.arg("--features=store-and-testing").args(targets);
    let status = command.status().expect("cargo starts");
    assert!(status.success(), "this failed, and its output is above: {command:?}");
}

#[test]
fn the_tests_that_need_store_and_testing_pass() {
    cargo_test(&["--lib", "--test=diagnostics", "--test=fuzz", "--test=isolation"]);
    cargo_test(&["--doc"]);
}
