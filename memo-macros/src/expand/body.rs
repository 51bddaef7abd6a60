//! Where the body goes, and how the wrapper has it run.

use proc_macro2::{Group, TokenStream};
use quote::{ToTokens, format_ident, quote};
use syn::ext::IdentExt;
use syn::visit_mut::VisitMut;
use syn::{Expr, FnArg, GenericParam, Ident, ReturnType, Safety};

use super::{Expansion, blame, local};
use crate::parse::{Argument, Function, Regroup, Returns};
use crate::scan::{self, bare_expr};

impl Expansion<'_> {
    pub(super) fn callback(&self) -> Option<&Argument> {
        self.function.argument(self.options.names("callback").first()?)
    }

    pub(super) fn is_callback_type(&self, name: &Ident) -> bool {
        self.callback()
            .and_then(|done| scan::last_segment(&done.ty))
            .is_some_and(|ty| ty.ident == *name)
    }

    /// Whether a nested `fn` could not hold the body. One would not see an enclosing `impl`; calling
    /// an `unsafe` one would take an `unsafe` block; and its `impl Trait` would hide the value's type.
    fn needs_closure(&self) -> bool {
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

    /// The inner function, if there is one, and a closure that runs the body.
    pub(super) fn body(&self) -> (Option<TokenStream>, TokenStream) {
        let signature = &self.function.signature;
        if self.needs_closure() {
            return (None, self.closure());
        }
        let mut inner = signature.clone();
        inner.ident = format_ident!(
            "__{}_inner",
            signature.ident.unraw(),
            span = proc_macro2::Span::call_site()
        );
        (inner.abi, inner.fn_token) = (None, Default::default());
        let name = &inner.ident;
        let generics = signature.generics.params.iter().filter_map(|param| match param {
            GenericParam::Type(param) if self.is_callback_type(&param.ident) => Some(quote!(_)),
            GenericParam::Type(param) => Some(param.ident.to_token_stream()),
            GenericParam::Const(param) => Some(param.ident.to_token_stream()),
            GenericParam::Lifetime(_) => None,
        });
        let generics: Vec<TokenStream> = generics.collect();
        let turbofish = (!generics.is_empty()).then(|| quote!(::<#(#generics),*>));
        let body = self.moved_body(&TokenStream::new());
        (Some(quote!(#inner #body)), self.closure_calling(&quote!(#name #turbofish)))
    }

    /// The body, after `prelude`, for a function that has the user's own parameters. It also uses
    /// each one that an option uses, which the compiler could otherwise call unused.
    pub(super) fn moved_body(&self, prelude: &TokenStream) -> Group {
        let Function { arguments, body, .. } = self.function;
        let uses: TokenStream = arguments.iter().map(|each| self.option_uses(each)).collect();
        // Items must not come to follow our statements, and a lone expression needs no braces.
        let nest = !uses.is_empty() && syn::parse2::<Expr>(body.stream()).is_err();
        let statements = if nest { body.to_token_stream() } else { body.stream() };
        let mut block = Group::new(body.delimiter(), quote!(#prelude #uses #statements));
        block.set_span(body.span());
        block
    }

    fn option_uses(&self, Argument { name, pattern, cfgs, .. }: &Argument) -> TokenStream {
        let names = pattern.as_ref().map_or_else(|| vec![name.clone()], |it| scan::bindings(it).0);
        let used = names.iter().filter(|name| self.option_mentions(name));
        used.map(|name| quote!(#(#cfgs)* let _ = &#name;)).collect()
    }

    pub(super) fn closure_calling(&self, function: &TokenStream) -> TokenStream {
        let (done, arguments) = (self.callback().map(|done| self.name_of(done)), self.forwarded());
        quote!(move |#done| #function(#arguments))
    }

    /// The body itself as a closure.
    fn closure(&self) -> TokenStream {
        let Function { signature, arguments, body, output, .. } = self.function;
        let renamed = signature
            .inputs
            .iter()
            .zip(arguments)
            .filter(|(_, argument)| self.is_renamed(argument));
        let patterns = renamed.filter_map(|(input, argument)| {
            let (FnArg::Typed(syn::PatType { attrs, pat, .. }), name) =
                (input, self.name_of(argument))
            else {
                return None;
            };
            let uses = self.option_uses(argument);
            Some(match argument.pattern {
                Some(_) => quote!(#(#attrs)* let #pat = #name; #uses),
                // Clippy takes a plain `let _name = ..` for a statement with no effect.
                None => quote!(#(#attrs)* let (#pat,) = (#name,); #uses),
            })
        });
        let block = |prelude: TokenStream, statements: TokenStream| {
            let mut block =
                Group::new(body.delimiter(), quote!(#prelude #(#patterns)* #statements));
            block.set_span(body.span());
            block
        };
        let statements = if signature.asyncness.is_some() {
            Some(body.stream())
        } else {
            self.lone_async_block()
        };
        if let Some(statements) = statements {
            // An `async` block takes its type from its first `return`, and coerces the rest to it.
            let (output, never) = (scan::inferred(output), local("never"));
            let block = block(
                quote!(if let __memo::Some(#never) = __memo::None::<#output> { return #never; }),
                statements,
            );
            return quote!(move || async move #block);
        }
        let (done, block) = (
            self.callback().map(|done| self.name_of(done)),
            block(TokenStream::new(), body.stream()),
        );
        match &signature.output {
            ReturnType::Type(arrow, written) => {
                let written = scan::inferred(written);
                quote!(move || #arrow #written #block)
            }
            ReturnType::Default => quote!(move |#done| #block),
        }
    }

    /// The statements of a function that does nothing but return an `async` block, boxed or not.
    fn lone_async_block(&self) -> Option<TokenStream> {
        let body =
            (self.function.returns != Returns::Output).then(|| self.function.body.stream())?;
        let mut body: Expr = syn::parse2(body).ok()?;
        Regroup.visit_expr_mut(&mut body);
        let inner = match bare_expr(&body) {
            Expr::MethodCall(call) if call.method == "boxed" || call.method == "boxed_local" => {
                &call.receiver
            }
            Expr::Call(call) if call.func.to_token_stream().to_string().ends_with("Box :: pin") => {
                call.args.first()?
            }
            body => body,
        };
        let Expr::Async(syn::ExprAsync { block, .. }) = bare_expr(inner) else { return None };
        let statements = &block.stmts;
        Some(quote!(#(#statements)*))
    }

    /// The statements that answer a call, given a closure that runs the body.
    pub(super) fn call(
        &self,
        site: &TokenStream,
        forced: Option<&Ident>,
        body: &TokenStream,
    ) -> TokenStream {
        let (function, call) = (self.function, local("call"));
        let look_up = |returns: &TokenStream| self.look_up(site, returns, forced);
        let boxed = |future: TokenStream| match function.returns {
            Returns::BoxedFuture => quote!(__memo::Box::pin(#future)),
            _ => future,
        };
        if function.returns != Returns::Output && self.lone_async_block().is_none() {
            let (look_up, future) = (look_up(&self.returns()), local("future"));
            let answer = boxed(quote!(#call.run_prepared(#future)));
            return quote!(let #call = #look_up; let #future = #call.prepare(#body); #answer);
        }
        let (run, awaited) = if function.is_async() {
            (quote!(run_async), quote!(.await))
        } else {
            (quote!(run), quote!())
        };
        let statements = if let Some(done) = self.callback() {
            let (look_up, name) = (look_up(&self.returns()), self.name_of(done));
            let call_back = blame(quote!(.call_back), self.value_span());
            quote!(let #call = #look_up; #call #call_back(#name, #body);)
        } else if scan::opaque(&function.output).is_none() {
            let (look_up, hit) = (look_up(&self.returns()), local("hit"));
            match function.is_async() {
                false => quote!(let #call = #look_up; #call.run(#body)),
                // The `match` ends before the `await`, or the future would hold the return type,
                // whose error need not be `Send`.
                true => quote! {
                    let #call = #look_up;
                    let #call = match #call.hit() {
                        __memo::Break(#hit) => return #hit,
                        __memo::Continue(#call) => #call,
                    };
                    #call.run_async(#body).await
                },
            }
        } else {
            // Only the body says what type hides behind `impl Trait`, and the compiler reads from
            // the top, so the body must come first in the text although it runs last.
            let (returns, probe) = (local("returns"), self.returns());
            let look_up = look_up(&returns.to_token_stream());
            let kind = if self.options.has("store") { quote!(StoredCall) } else { quote!(Call) };
            quote! {
                let (#returns, mut #call) = (#probe, __memo::None);
                loop {
                    if let __memo::Some(#call) = #call {
                        break #returns.of(__memo::#kind::#run(#call, #body) #awaited);
                    }
                    #call = __memo::Some(#look_up);
                }
            }
        };
        if function.returns == Returns::Output {
            statements
        } else {
            boxed(quote!(async move { #statements }))
        }
    }
}
