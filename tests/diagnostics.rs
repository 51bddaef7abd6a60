//! Each mistake gives one error, on the guilty token. `TRYBUILD=overwrite` renews the snapshots.
//! `ui/fixes.rs` has the programs that result from following each error's advice.

#[path = "ui/fixes.rs"]
mod fixes;

#[test]
fn mistakes_that_the_macro_finds() {
    trybuild::TestCases::new().compile_fail("tests/ui/macro/*.rs");
}

#[test]
#[rustversion::attr(not(stable(1.95)), ignore = "these snapshots are in the words of Rust 1.95")]
fn mistakes_that_the_compiler_finds() {
    trybuild::TestCases::new().compile_fail("tests/ui/rustc/*.rs");
}
