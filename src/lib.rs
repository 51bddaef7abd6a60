//! Owns the tests and examples.

#[cfg(doctest)]
#[doc = include_str!("../docs/stores.md")]
mod stores {}
