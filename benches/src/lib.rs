//! What the benchmark programs share: timing calls, and tabulating the figures against a target.

pub mod table;
pub mod timing;
