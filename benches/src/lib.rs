//! What the benchmark programs share: making keys, timing calls, counting bytes, choosing sections,
//! and tabulating the figures against a target.

pub mod heap;
pub mod keys;
pub mod program;
pub mod table;
pub mod timing;
