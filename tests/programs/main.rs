//! Tests that build and run whole programs: the examples, and the table of option pairs.

mod build;
#[cfg(all(feature = "with-sqlite", unix))]
mod each_file;
mod examples;
mod pairs;
mod replay;
#[cfg(feature = "with-sqlite")]
mod service;
