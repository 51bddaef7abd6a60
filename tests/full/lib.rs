//! This crate has no code. Its manifest asks for the root package's `with-sqlite` feature.
//!
//! Cargo merges the features of all the packages that a command selects. `--workspace` selects this
//! one and plain `cargo test` does not, so only the first runs the tests that need a C compiler.
