//! Memoization for any function.
