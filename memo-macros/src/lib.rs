//! The `#[memoize]` attribute. Use it through `memo-runtime`, which re-exports it.

#![forbid(unsafe_code)]

mod check;
mod expand;
mod parse;
mod scan;
mod stages;

use proc_macro::TokenStream;

/// Remembers a function's results.
#[proc_macro_attribute]
pub fn memoize(options: TokenStream, item: TokenStream) -> TokenStream {
    stages::run(options.into(), item.into()).into()
}
