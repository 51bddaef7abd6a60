//! From tokens to the options and the function.

mod duration;
mod fragments;
mod function;
mod names;
mod options;

pub(crate) use fragments::Regroup;
pub(crate) use function::{Argument, Function, Returns};
pub(crate) use names::When;
pub(crate) use options::{Options, Setting, Value};
