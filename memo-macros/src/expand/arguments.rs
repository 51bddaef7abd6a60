//! Moves the arguments to the body, so that they are dropped as they would be without the attribute.
//!
//! A function drops its arguments last to first. A closure that is never called, as on a hit, drops
//! what it holds in the order in which it first mentions them, so ours mention them last to first.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{FnArg, Ident, PatType};

use super::Expansion;
use crate::parse::{Argument, Opt};
use crate::scan;

impl<'a> Expansion<'a> {
    /// The arguments whose drop could be noticed.
    pub(super) fn with_drop(&self) -> Vec<&'a Argument> {
        self.function.arguments.iter().filter(|each| scan::may_have_drop(&each.ty)).collect()
    }

    /// Makes the enclosing closure or `async` block capture these whole, and in this order.
    pub(super) fn capture(&self, arguments: impl Iterator<Item = &'a Argument>) -> TokenStream {
        let each = arguments.filter(|each| !self.is_callback(each)).map(|argument| {
            let (cfgs, name) = (&argument.cfgs, self.name_of(argument));
            quote!(#(#cfgs)* let _ = &#name;)
        });
        each.collect()
    }

    pub(super) fn is_callback(&self, argument: &Argument) -> bool {
        self.callback().is_some_and(|done| done.name == argument.name)
    }

    /// Whether its pattern moves parts out of it, which are then dropped in another order.
    pub(super) fn is_taken_apart(argument: &Argument) -> bool {
        scan::may_have_drop(&argument.ty)
            && argument.pattern.as_ref().is_some_and(scan::takes_apart)
    }

    /// `closure`, with each of `captured` that is taken apart in an `Unbound`.
    pub(super) fn guarded(&self, captured: &[&Argument], closure: TokenStream) -> TokenStream {
        let guard = |argument: &&Argument| {
            let Argument { name, cfgs, pattern, .. } = argument;
            let pattern = pattern.as_ref().filter(|_| Self::is_taken_apart(argument))?;
            let (names, pattern) = scan::moving_bindings(pattern);
            let bind = quote!(|#pattern| { #(let _ = &#names;)* });
            Some(quote!(#(#cfgs)* let #name = __memo::Unbound::new(#name, #bind);))
        };
        let guards: TokenStream = captured.iter().filter_map(guard).collect();
        if guards.is_empty() { closure } else { quote!({ #guards #closure }) }
    }

    /// An argument's value, inside a closure from [`Self::guarded`].
    fn taken(&self, argument: &Argument) -> TokenStream {
        let name = self.name_of(argument);
        if Self::is_taken_apart(argument) {
            quote!(#name.take())
        } else if self.is_copied_for_callback(argument) {
            quote!(&#name)
        } else {
            name.to_token_stream()
        }
    }

    /// A closure that passes the arguments to `function`.
    pub(super) fn closure_calling(&self, function: &TokenStream) -> TokenStream {
        let (done, captured) = (self.callback().map(|done| self.name_of(done)), self.with_drop());
        let arguments = self.function.arguments.iter().map(|argument| {
            let (cfgs, value) = (&argument.cfgs, self.taken(argument));
            quote!(#(#cfgs)* #value)
        });
        let mut call = quote!(#function(#(#arguments),*));
        if self.options.background().is_some() {
            call = self.owning(call);
        }
        if captured.len() > 1 {
            let capture = self.capture(captured.iter().copied().rev());
            call = quote!({ #capture #call });
        }
        self.guarded(&captured, quote!(move |#done| #call))
    }

    /// Whether a body that stays in the wrapper gets this argument by a `let` of its own.
    pub(super) fn is_rebound(&self, argument: &Argument) -> bool {
        let anew = self.id_type(argument).is_some()
            || self.options.has(Opt::Batch) && scan::is_mutable_reference(&argument.ty);
        let moves = anew || self.is_renamed(argument) || scan::may_have_drop(&argument.ty);
        moves && !argument.is_self() && self.reaches_body(argument)
    }

    /// Gives the body its arguments as local variables, first to last. `self` cannot be one, and as
    /// a captured variable it is dropped after them all.
    pub(super) fn rebindings(&self) -> TokenStream {
        let inputs = self.function.signature.inputs.iter().zip(&self.function.arguments);
        let each = inputs.map(|(input, argument)| match input {
            FnArg::Typed(typed) if self.is_rebound(argument) => self.rebinding(typed, argument),
            _ => TokenStream::new(),
        });
        each.collect()
    }

    fn rebinding(&self, PatType { attrs, pat, .. }: &PatType, argument: &Argument) -> TokenStream {
        let (cfgs, value, uses) =
            (&argument.cfgs, self.taken(argument), self.option_uses(argument));
        if argument.pattern.is_some() {
            // What the pattern does not bind stays here.
            let whole = Ident::new("whole", Span::mixed_site());
            let mutable = scan::any_word(pat.to_token_stream(), &|word| word == "ref");
            let mutable = mutable.then(|| quote!(mut));
            return quote! {
                #(#cfgs)* let #mutable #whole = #value;
                #(#attrs)* let #pat = #whole;
                #uses
            };
        }
        // The key may be its only use.
        let name = &argument.name;
        let uses = if self.is_renamed(argument) { uses } else { quote!(#(#cfgs)* let _ = &#name;) };
        // Clippy takes a plain `let _name = ..` for a statement with no effect.
        quote!(#(#attrs)* let (#pat,) = (#value,); #uses)
    }
}
