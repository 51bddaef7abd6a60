//! Parse, check, expand; and what is emitted if the first two find mistakes.

use proc_macro2::TokenStream;
use syn::Error;

use crate::check::check;
use crate::expand::expand;
use crate::parse::{Function, Opt, Options};

pub(crate) fn run(options: TokenStream, item: TokenStream) -> TokenStream {
    let (mut options, mut errors) = Options::parse(options);
    let function = match Function::parse(item.clone()) {
        Ok(function) => function,
        Err(error) => return with_errors(item, vec![error]),
    };
    options.detect_per_call_ttl(&function);
    // An option that was not understood may be the very one that a check would ask for.
    if errors.is_empty() {
        errors = check(&options, &function);
    }
    if errors.is_empty() {
        return expand(&options, &function);
    }
    // The function is still emitted, and its handle too if that can be, so that their users do not
    // each report an error of their own.
    options.keep_only_signatures();
    let with_handle = options.has(Opt::Handle) && check(&options, &function).is_empty();
    with_errors(if with_handle { expand(&options, &function) } else { item }, errors)
}

fn with_errors(item: TokenStream, errors: Vec<Error>) -> TokenStream {
    errors.into_iter().map(Error::into_compile_error).chain([item]).collect()
}
