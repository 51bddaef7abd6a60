//! From tokens to the options and the function.

mod duration;
mod foreign;
mod fragments;
mod function;
mod names;
mod options;

pub(crate) use fragments::{Regroup, statements};
pub(crate) use function::{Argument, Function, Returns};
pub(crate) use names::{Opt, When};
pub(crate) use options::{Options, Setting, Value};
