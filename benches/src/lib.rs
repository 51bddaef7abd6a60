//! What the benchmark programs share: timing calls, counting bytes, choosing sections, and
//! tabulating the figures against a target.

pub mod heap;
pub mod program;
pub mod table;
pub mod timing;
