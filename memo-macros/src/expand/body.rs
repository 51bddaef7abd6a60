//! Where the body goes, and how the wrapper has it run.

use proc_macro2::{Delimiter, Group, Span, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::{Block, Expr, GenericParam, Ident, ReturnType, Safety};

use super::look_up::Caller;
use super::{Expansion, local};
use crate::parse::{Argument, Function, Opt, Returns};
use crate::scan;

impl Expansion<'_> {
    pub(super) fn callback(&self) -> Option<&Argument> {
        self.function.argument(self.options.names(Opt::Callback).first()?)
    }

    pub(super) fn is_callback_type(&self, name: &Ident) -> bool {
        self.callback()
            .and_then(|done| scan::last_segment(&done.ty))
            .is_some_and(|ty| ty.ident == *name)
    }

    /// Whether a nested `fn` could not hold the body. One would not see an enclosing `impl`; calling
    /// an `unsafe` one would take an `unsafe` block; and its `impl Trait` would hide the value's type.
    pub(super) fn needs_closure(&self) -> bool {
        let Function { signature, body, returns, output, .. } = self.function;
        // A callback's marker can tell an `impl`'s instantiations apart only by `Self`. Without
        // that the body must not see its generics, and the compiler says so if it tries.
        let signs = self.callback().is_none()
            && scan::may_use_impl(quote!(#signature #body), &signature.generics);
        signs
            || self.function.is_member()
            || matches!(signature.safety, Safety::Unsafe(_))
            || *returns != Returns::Output
            || scan::opaque(output).is_some()
    }

    /// What defines the [callee](Self::callee), if there is one, and a closure that runs the body.
    pub(super) fn body(&self) -> (Option<TokenStream>, TokenStream) {
        let callee = if !self.needs_closure() {
            let (mut inner, body) = (self.function.signature.clone(), self.moved_body(&quote!()));
            (inner.ident, inner.abi, inner.fn_token) =
                (self.inner_name(), None, Default::default());
            quote!(#inner #body)
        } else if self.options.background().is_some() {
            self.body_as_callee()
        } else if self.options.has(Opt::Batch) {
            return (None, self.batch_closure());
        } else {
            return (None, self.closure());
        };
        (Some(callee), self.closure_calling(&self.callee()))
    }

    fn inner_name(&self) -> Ident {
        format_ident!("__{}_inner", self.function.signature.ident.unraw(), span = Span::call_site())
    }

    /// What holds the body and takes the arguments, unless it is a closure that has captured them.
    pub(super) fn callee(&self) -> TokenStream {
        if self.options.has(Opt::Handle) {
            return quote!(Self::uncached);
        } else if self.needs_closure() {
            return local("callee").into_token_stream();
        }
        let (signature, name) = (&self.function.signature, self.inner_name());
        let generics = signature.generics.params.iter().filter_map(|param| match param {
            GenericParam::Type(param) if self.is_callback_type(&param.ident) => Some(quote!(_)),
            GenericParam::Type(param) => Some(param.ident.to_token_stream()),
            GenericParam::Const(param) => Some(param.ident.to_token_stream()),
            GenericParam::Lifetime(_) => None,
        });
        let generics: Vec<TokenStream> = generics.collect();
        let turbofish = (!generics.is_empty()).then(|| quote!(::<#(#generics),*>));
        quote!(#name #turbofish)
    }

    /// The body, after `prelude`, for a function that has the user's own parameters. It also uses
    /// each one that an option uses, which the compiler could otherwise call unused.
    pub(super) fn moved_body(&self, prelude: &TokenStream) -> Group {
        let arguments = self.function.arguments.iter();
        let uses: TokenStream = arguments.map(|each| self.option_uses(each)).collect();
        let statements = match &self.async_block {
            Some(Block { stmts, .. }) => self.typed_closures(quote!(#uses #(#stmts)*)),
            None => self.block_after(&uses, false).stream(),
        };
        self.users_block(&quote!(#prelude #statements))
    }

    pub(super) fn option_uses(&self, argument: &Argument) -> TokenStream {
        let (names, cfgs) = (argument.names(), &argument.cfgs);
        let used = names.iter().filter(|name| self.option_mentions(name));
        used.map(|name| quote!(#(#cfgs)* let _ = &#name;)).collect()
    }

    /// Whether the closure that runs the body holds this argument. A function that returns an
    /// `async` block drops the others when it returns, and its future may not be able to hold them.
    pub(super) fn reaches_body(&self, argument: &Argument) -> bool {
        let Some(block) = &self.async_block else { return true };
        let is_named = |name: &Ident| scan::mentions(block.to_token_stream(), name);
        let is_renamed_and_named =
            self.is_renamed(argument) && argument.names().iter().any(is_named);
        self.is_in_key(argument)
            || is_renamed_and_named
            || scan::used_whole(block).iter().any(|name| argument.is(name))
    }

    /// The body itself as a closure.
    pub(super) fn closure(&self) -> TokenStream {
        let Function { signature, output, .. } = self.function;
        let mut captured = self.with_drop();
        captured.retain(|argument| self.reaches_body(argument));
        let (capture, rebindings) =
            (self.capture(captured.iter().copied().rev()), self.rebindings());
        // An `async` block takes its type from its first `return`, and coerces the rest to it.
        let (inferred, never) = (scan::inferred(output), local("never"));
        let typed =
            quote!(if let __memo::Some(#never) = __memo::None::<#inferred> { return #never; });

        let closure = if let Some(block) = &self.async_block {
            let statements = &block.stmts;
            let statements = self.typed_closures(quote!(#(#statements)*));
            let block = self.users_block(&quote!(#typed #statements));
            quote!(move || { #capture #rebindings async move #block })
        } else if signature.asyncness.is_some() {
            let receiver = self.capture(captured.iter().copied().filter(|each| each.is_self()));
            let prelude = quote!(#receiver #rebindings);
            let block = match prelude.is_empty() {
                true => self.block_after(&typed, false),
                false => self.block_after(&quote!(#typed #prelude), true),
            };
            quote!(move || { #capture async move #block })
        } else {
            let block = self.block_after(&quote!(#capture #rebindings), !rebindings.is_empty());
            let done = self.callback().map(|done| self.name_of(done));
            match &signature.output {
                ReturnType::Type(arrow, written) => {
                    let written = scan::inferred(written);
                    quote!(move || #arrow #written #block)
                }
                ReturnType::Default => quote!(move |#done| #block),
            }
        };
        self.guarded(&captured, closure)
    }

    /// `statements` in the body's own braces.
    fn users_block(&self, statements: &TokenStream) -> Group {
        let mut block = Group::new(Delimiter::Brace, statements.clone());
        block.set_span(self.function.body.span());
        block
    }

    /// The body after `prelude`. If that `binds` variables, they outlive the temporaries of the
    /// body's last expression, as arguments do.
    fn block_after(&self, prelude: &TokenStream, binds: bool) -> Group {
        let statements = self.typed_closures(self.function.body.stream());
        // Items must not come to follow our statements, and a lone expression needs no braces.
        let nest = !prelude.is_empty() && syn::parse2::<Expr>(statements.clone()).is_err();
        let statements =
            if nest { self.users_block(&statements).into_token_stream() } else { statements };
        let mut block = self.users_block(&quote!(#prelude #statements));
        if binds {
            // A block of the macro's own has its edition, which drops those temporaries first.
            block.set_span(Span::call_site().located_at(block.span()));
        }
        block
    }

    /// The statements that answer a call, given a closure that runs the body.
    pub(super) fn call(
        &self,
        site: &TokenStream,
        caller: Caller<'_>,
        body: &TokenStream,
    ) -> TokenStream {
        let (function, call) = (self.function, local("call"));
        let look_up = |returns: &TokenStream| self.look_up(site, returns, caller);
        let boxed = |future: TokenStream| match function.returns {
            Returns::BoxedFuture => quote!(__memo::Box::pin(#future)),
            _ => future,
        };
        if function.returns != Returns::Output && self.async_block.is_none() {
            let (look_up, future) = (look_up(&self.returns()), local("future"));
            let answer = boxed(quote!(#call.run_prepared(#future)));
            return quote!(let mut #call = #look_up; let #future = #call.prepare(#body); #answer);
        }
        let statements = if self.options.background().is_some() {
            self.call_in_background(site, caller, body)
        } else if self.options.has(Opt::Batch) {
            self.call_in_batches(site, caller, body)
        } else if let Some(done) = self.callback() {
            self.call_with_callback(&look_up(&self.returns()), done, body)
        } else if scan::opaque(&function.output).is_none() {
            let (look_up, hit) = (look_up(&self.returns()), local("hit"));
            match function.is_async() {
                false => quote!(let #call = #look_up; #call.run(#body)),
                // The `match` ends before the `await`, or the future would hold the return type,
                // whose error need not be `Send`.
                true => {
                    let (made, body) = self.made_early(body);
                    quote! {
                        let #call = #look_up;
                        #made
                        let #call = match #call.hit() {
                            __memo::Break(#hit) => return #hit,
                            __memo::Continue(#call) => #call,
                        };
                        #call.run_async(#body).await
                    }
                }
            }
        } else {
            // Only the body says what type hides behind `impl Trait`, and the compiler reads from
            // the top, so the body must come first in the text although it runs last.
            let (returns, probe) = (local("returns"), self.returns());
            let look_up = look_up(&returns.to_token_stream());
            let made = local("body");
            let of_body = if function.is_async() { quote!(of_async_body) } else { quote!(of_body) };
            let run = self.run(&call, &made.to_token_stream());
            quote! {
                let (#returns, mut #call) = (#probe, __memo::None);
                let (#call, #made) = loop {
                    if let __memo::Some(#call) = #call {
                        break (#call, #returns.#of_body(#body));
                    }
                    #call = __memo::Some(#look_up);
                };
                #run
            }
        };
        let Some(block) = &self.async_block else { return statements };
        // If it is never polled, it drops them in the same order as the user's block.
        let (used, with_drop) = (scan::used_whole(block), self.with_drop());
        let used = used.iter().filter_map(|name| with_drop.iter().copied().find(|it| it.is(name)));
        let capture = self.capture(used);
        boxed(quote!(async move { #capture #statements }))
    }

    /// A statement that makes the closure `body` before a hit returns, and what then stands for it.
    /// An `async fn` needs that only for patterns, since it drops its other arguments in order.
    fn made_early(&self, body: &TokenStream) -> (Option<TokenStream>, TokenStream) {
        let name = local("body");
        let early = match self.async_block {
            Some(_) => !self.with_drop().is_empty(),
            None => self.function.arguments.iter().any(Self::is_taken_apart),
        };
        if early { (Some(quote!(let #name = #body;)), quote!(#name)) } else { (None, body.clone()) }
    }
}
