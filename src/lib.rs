//! Owns the tests and examples.
