//! Refuses the options that need a clock or a thread, on a target that has none.

use proc_macro2::{Span, TokenStream};
use quote::quote;
use syn::Ident;

use super::{Expansion, blame};
use crate::parse::{Opt, Setting, Value};

impl Expansion<'_> {
    /// A macro is not told the target, so it has the compiler evaluate each check.
    pub(super) fn platform_checks(&self) -> TokenStream {
        let check = |need: &str| {
            let option = self.options.0.iter().find(|it| self.need_of(it) == Some(need))?;
            let need = Ident::new(need, Span::call_site());
            let call = blame(quote!(__memo::#need()), option.name.span());
            Some(quote!(const _: () = #call;))
        };
        ["need_clock", "need_sweeper", "need_alarm"].into_iter().filter_map(check).collect()
    }

    /// What only a value at run time would show is left to a panic.
    fn need_of(&self, Setting { option, value, .. }: &Setting) -> Option<&'static str> {
        // A cache that the user owns may have a clock of its own.
        let system_clock = !self.options.has_any(&[Opt::Clock, Opt::Cache]);
        match (option, value) {
            (Opt::Ttl | Opt::Idle | Opt::Expires | Opt::RetryAfter, _) if system_clock => {
                Some("need_clock")
            }
            (Opt::Policy, Value::Policy(policy)) if policy == "Cost" => {
                (system_clock && !self.options.has(Opt::Importance)).then_some("need_clock")
            }
            (Opt::Sweep, _) => Some("need_sweeper"),
            (Opt::Wait, Value::Duration(limit)) if self.function.is_async() && !limit.is_zero() => {
                Some("need_alarm")
            }
            _ => None,
        }
    }
}
