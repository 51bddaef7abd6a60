//! The `#[memoize]` attribute.
