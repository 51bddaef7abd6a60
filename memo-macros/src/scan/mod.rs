//! Questions about types, expressions and tokens.

mod receiver;
mod tokens;
mod types;
mod variables;

pub(crate) use receiver::*;
pub(crate) use tokens::*;
pub(crate) use types::*;
pub(crate) use variables::*;
