//! Tests that build and run whole programs: the examples, and the table of option pairs.

mod build;
mod examples;
mod pairs;
mod replay;
mod service;
