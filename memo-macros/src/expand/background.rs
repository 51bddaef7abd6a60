//! A call under `background` or `background_local`, whose body is run by the caller or else by a job.
//!
//! The body is written once, as something that takes every argument, so that the job can call it
//! with copies.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{FnArg, Ident, PatType, Type};

use super::look_up::Caller;
use super::{Expansion, blame, label, local};
use crate::parse::{Argument, Opt};
use crate::scan::{self, bare_type};

/// Whether the job gets a copy of what the argument refers to.
fn is_copied(argument: &Argument) -> bool {
    matches!(bare_type(&argument.ty), Type::Reference(_))
        && !scan::is_static_reference(&argument.ty)
}

/// An argument's type for a closure, which takes references of any lifetime.
fn parameter_type(argument: &Argument) -> Type {
    let mut ty = scan::inferred(bare_type(&argument.ty));
    if let (Type::Reference(reference), true) = (&mut ty, is_copied(argument)) {
        reference.lifetime = None;
    }
    ty
}

impl Expansion<'_> {
    /// Statements that make the body a closure, where it cannot be a function.
    pub(super) fn body_as_callee(&self) -> TokenStream {
        let function = self.function.with_self_as(&local("self"));
        let this = self.of(&function);
        let (mut outside, mut inside) = (TokenStream::new(), TokenStream::new());
        let mut parameters = Vec::new();
        for (input, argument) in function.signature.inputs.iter().zip(&function.arguments) {
            let FnArg::Typed(PatType { attrs, pat, .. }) = input else { continue };
            let ty = parameter_type(argument);
            parameters.push(quote!(#(#attrs)* #pat: #ty));
            if scan::opaque(&argument.ty).is_some() && argument.pattern.is_none() {
                let (outer, inner) = (self.name_of(argument), &argument.name);
                let (ty, and) = (local(&format!("type{}", parameters.len())), quote!(&));
                let and = (!is_copied(argument)).then_some(and);
                outside.extend(quote!(let #ty = __memo::taking(#and #outer);));
                inside.extend(quote!(#ty(#and #inner);));
            }
        }
        let (callee, output) = (self.callee(), scan::inferred(&function.output));
        let asyncness = function.is_async().then(|| quote!(async));
        let block = this.moved_body(&inside);
        quote!(#outside let #callee = #asyncness move |#(#parameters),*| -> #output #block;)
    }

    /// An expression for what the call returns. `body` is the caller's own closure.
    pub(super) fn call_in_background(
        &self,
        site: &TokenStream,
        caller: Caller<'_>,
        body: &TokenStream,
    ) -> TokenStream {
        let (call, hit, returns, answer) = (local("call"), local("hit"), local("returns"), label());
        let (probe, look_up) = (self.returns(), self.look_up(site, &quote!(#returns), caller));
        let (begin, run) = (self.call_and_wait(&quote!(#call.begin)), self.run(&call, body));
        // Only the body says what type hides behind `impl Trait`.
        let reveal = scan::opaque(&self.function.output).map(|_| {
            let (callee, arguments, awaited) = (self.callee(), self.forwarded(), self.awaited());
            quote!(if false { break #answer #returns.of(#callee(#arguments) #awaited); })
        });
        let (job, spawn) = (self.job(&call), self.spawn());
        quote!(#answer: {
            let #returns = #probe;
            #reveal
            let #call = #look_up;
            let #call = match #call.hit() {
                __memo::Break(#hit) => break #answer #hit,
                __memo::Continue(#call) => #call,
            };
            let #call = match #begin {
                __memo::BeforeBody::Answered(#hit) => break #answer #hit,
                __memo::BeforeBody::Stale(#hit, mut #call) => {
                    #job.spawn(#spawn);
                    break #answer #hit;
                }
                __memo::BeforeBody::Claimed(#call) => #call,
            };
            #run
        })
    }

    /// The user's expression that starts a job.
    fn spawn(&self) -> TokenStream {
        let option = self.options.background();
        option.and_then(|option| self.options.expression(option)).to_token_stream()
    }

    /// An expression for the job that resumes `call`.
    fn job(&self, call: &Ident) -> TokenStream {
        let spawn = self.spawn();
        // These functions differ only in whether they ask for `Send`.
        let (copied, moved, async_job) = match self.options.has(Opt::BackgroundLocal) {
            true => (quote!(copied_locally), quote!(moved_locally), quote!(local_job)),
            false => (quote!(copied), quote!(moved), quote!(async_job)),
        };
        let (mut owned, mut passed) = (TokenStream::new(), TokenStream::new());
        for (at, argument) in self.function.arguments.iter().enumerate() {
            let (cfgs, name, own) =
                (&argument.cfgs, self.name_of(argument), local(&format!("own{at}")));
            let (value, get) = match () {
                () if is_copied(argument) => (quote!(__memo::#copied(#name)), quote!(.get())),
                // `spawn` may be a method of an argument.
                () if scan::mentions(spawn.clone(), &name) => {
                    (quote!(__memo::#moved(::core::clone::Clone::clone(&#name))), quote!())
                }
                () => (quote!(__memo::#moved(#name)), quote!()),
            };
            let value = blame(value, name.span());
            owned.extend(quote!(#(#cfgs)* let #own = #value;));
            passed.extend(quote!(#(#cfgs)* #own #get,));
        }
        let callee = self.callee();
        let body = self.owning(quote!(#callee(#passed)));
        let run = self.run(call, &quote!(move || #body));
        let wait_mode = self.wait_mode();
        let refresh = quote!({ if #call.resume(#wait_mode) { let _ = #run; } });
        match self.function.is_async() {
            true => quote!(({ #owned __memo::#async_job(async move #refresh) })),
            false => quote!(({ #owned __memo::blocking_job(move || #refresh) })),
        }
    }

    /// A `call` of the callee, whose future, if there is one, owns all that the call borrows.
    pub(super) fn owning(&self, call: TokenStream) -> TokenStream {
        if self.function.is_async() { quote!(async move { #call.await }) } else { call }
    }
}
