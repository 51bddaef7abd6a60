//! Warns of options that do nothing. A macro has no warnings of its own, so it uses a deprecated item.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::Ident;

use super::Expansion;
use crate::parse::Opt;

/// An option, those of which it needs one to have an effect, and the warning.
const IDLE: &[(Opt, &[Opt], &str)] = &[
    (
        Opt::Stale,
        &[Opt::Ttl, Opt::Idle, Opt::Expires, Opt::Track],
        "`stale` does nothing, because no entry expires; add `ttl`, `idle` or `expires`, or remove it",
    ),
    (
        Opt::Weight,
        &[Opt::Capacity],
        "`weight` does nothing, because the cache has no bound; add `capacity`, or remove it",
    ),
];

impl Expansion<'_> {
    /// Not for a function with a `handle`, through which the rest can be set later.
    pub(super) fn warnings(&self) -> TokenStream {
        let warning = |&(name, needs, note): &(Opt, &[Opt], &str)| {
            let idle = !self.options.has_any(needs);
            let option = &self.options.get(name).filter(|_| idle)?.name;
            // Not the option's own name, which an argument may have.
            let item = Ident::new(&format!("__{name}"), Span::call_site());
            let option = Ident::new(&item.to_string(), option.span());
            Some(quote!({
                #[deprecated = #note]
                fn #item() {}
                let _ = #option;
            }))
        };
        IDLE.iter().filter_map(warning).collect()
    }
}
