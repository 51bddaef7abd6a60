//! A free function with a `handle`: a type that holds the body, the cache, and the means of control.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Attribute, Ident, Signature, Type, Visibility};

use super::look_up::Caller;
use super::{Expansion, blame, local};
use crate::parse::{Argument, Function, Opt};
use crate::scan;

const LINT_LEVELS: [&str; 5] = ["allow", "expect", "warn", "deny", "forbid"];

impl Expansion<'_> {
    pub(super) fn with_handle(&self) -> TokenStream {
        let Function { signature, inner_attributes, .. } = self.function;
        let visibility = self.visibility();
        let mut handle =
            self.options.names(Opt::Handle).first().unwrap_or(&signature.ident).clone();
        // As the macro's own word, it escapes the lints on the case of type names and on dead code.
        handle.set_span(Span::call_site().located_at(handle.span()));
        let attributes = self.attributes();
        let lints = attributes
            .iter()
            .filter(|each| LINT_LEVELS.iter().any(|level| each.path().is_ident(level)));

        let (import, runtime, site_type) = (self.import(), &self.runtime, self.site_type());
        let (site, arguments, forced) = (self.site(), self.forwarded(), local("forced"));
        let (awaited, declare_keep_alive) =
            (signature.asyncness.map(|_| quote!(.await)), self.declare_keep_alive());
        let function =
            self.wrapper(&attributes, false, &quote!(#handle::__call(false, #arguments) #awaited));
        let uncached = renamed(signature.clone(), "uncached");
        let refresh = renamed(self.wrapper_signature(false), "refresh");
        let mut call = renamed(self.wrapper_signature(false), "__call");
        call.inputs.insert(0, syn::parse_quote!(#forced: ::core::primitive::bool));
        let statements = self.call(
            &quote!(Self::__site()),
            Caller::Forcing(&forced),
            &self.closure_calling(&self.callee()),
        );
        let block = self.moved_body(&quote!(#(#inner_attributes)*));
        let with_source = (!self.options.has(Opt::Callback) && !self.options.has(Opt::Batch))
            .then(|| self.method_with_source());
        let (by_key, whole) = (self.methods_by_key(), self.methods_on_whole());
        // `prime` and `__call` take one more than the function, and clippy's limit is seven.
        let crowded =
            (signature.inputs.len() >= 7).then(|| quote!(#[allow(clippy::too_many_arguments)]));
        let summary = format!("Control of the cache of `{}`.", signature.ident);
        // Inside an `impl`, which the macro cannot see, the compiler refuses this.
        let option =
            self.options.get(Opt::Handle).map_or_else(Span::call_site, |it| it.name.span());
        let declaration = blame(quote!(#visibility enum #handle {}), option);
        quote! {
            #function

            #[doc = #summary]
            #[derive(::core::fmt::Debug)]
            #declaration

            #(#lints)*
            #crowded
            impl #handle {
                fn __site() -> &'static #runtime::__private::#site_type {
                    #import
                    #site
                    &__CACHE
                }

                #[inline]
                #call {
                    #import
                    #declare_keep_alive
                    #statements
                }

                /// Runs the body, and leaves the cache alone.
                #visibility #uncached #block

                /// Runs the body, stores its result, and returns it.
                #visibility #refresh {
                    Self::__call(true, #arguments) #awaited
                }

                #with_source
                #by_key
                #whole
            }
        }
    }

    /// The function's attributes, with `allow` for `expect`. Some lints pass over a body that has
    /// moved, and lint levels are repeated on a handle, so an expectation might not be met.
    pub(super) fn attributes(&self) -> Vec<Attribute> {
        let mut attributes = self.function.attributes.clone();
        for attribute in &mut attributes {
            let syn::Meta::List(list) = &mut attribute.meta else { continue };
            if list.path.is_ident("expect") {
                list.path = syn::parse_quote!(allow);
            }
        }
        attributes
    }

    /// The function's visibility in the macro's own words. A method that begins with a word from
    /// the user's `macro_rules!` is reported if it is not used.
    fn visibility(&self) -> Visibility {
        let mut visibility = self.function.visibility.clone();
        match &mut visibility {
            Visibility::Public(word) => *word = Default::default(),
            Visibility::Restricted(restricted) => restricted.pub_token = Default::default(),
            _ => {}
        }
        visibility
    }

    fn keyed_arguments(&self) -> impl Iterator<Item = &Argument> {
        self.function.arguments.iter().filter(|argument| !self.options.leaves_out(argument))
    }

    /// The type that a method takes for an argument, and a statement that readies it for the key.
    fn parameter<'a>(&self, argument: &'a Argument) -> (&'a Type, TokenStream) {
        let (cfgs, name) = (&argument.cfgs, self.name_of(argument));
        match self.id_type(argument) {
            Some(ty) => (ty, quote!(#(#cfgs)* let #name = &#name;)),
            None => (&argument.ty, quote!(#(#cfgs)* let _ = &#name;)),
        }
    }

    /// The type that one entry holds.
    fn entry_type(&self) -> TokenStream {
        let (value, runtime) = (self.value_type(), &self.runtime);
        if self.options.has(Opt::Batch) {
            quote!(<#value as #runtime::__private::BatchResult>::Entry)
        } else {
            value
        }
    }

    /// What is returned but for a failure. Only the compiler can see whether an alias is a `Result`.
    fn value_type(&self) -> TokenStream {
        let callback = self
            .options
            .names(Opt::Callback)
            .first()
            .and_then(|done| self.function.callback_input(done));
        let (output, runtime) = (callback.as_ref().unwrap_or(&self.function.output), &self.runtime);
        if self.options.has(Opt::CacheErrors) {
            return output.to_token_stream();
        }
        self.function.ok_beside_borrowed_error().map(ToTokens::to_token_stream).unwrap_or_else(|| {
            let is_result = quote!({ use #runtime::__private::NotResult as _; #runtime::__private::ReturnShape::<#output>::IS_RESULT });
            quote!(<#output as #runtime::__private::Stored<#is_result>>::Value)
        })
    }

    /// A method's `async`, return type and body, which calls `method` of `receiver`. With a store
    /// the call waits as the function does, and all but `peek` can fail.
    fn through_store(
        &self,
        receiver: &TokenStream,
        method: &str,
        passed: &TokenStream,
        returned: TokenStream,
    ) -> (Option<syn::Token![async]>, TokenStream, TokenStream) {
        if !self.options.has(Opt::Store) {
            let method = Ident::new(method, Span::call_site());
            return (None, returned, quote!(#receiver.#method(#passed)));
        }
        let (runtime, asyncness) = (&self.runtime, self.function.signature.asyncness);
        let returned = match method {
            "peek" => returned,
            _ => quote!(::core::result::Result<#returned, #runtime::store::StoreError>),
        };
        let (method, private) = (quote::format_ident!("__{method}"), quote!(#runtime::__private));
        let call = match asyncness {
            Some(_) => quote!(#receiver.#method(#private::WaitMode::Async, #passed).await),
            None => {
                quote!(#private::block_on(#receiver.#method(#private::WaitMode::Blocking, #passed)))
            }
        };
        (asyncness.map(|_| Default::default()), returned, call)
    }

    /// It has a look-up of its own, so that the function's pays nothing for it.
    fn method_with_source(&self) -> TokenStream {
        let (import, runtime, visibility) = (self.import(), &self.runtime, self.visibility());
        let (output, recorder, call) = (&self.function.output, local("recorder"), local("call"));
        let mut signature = renamed(self.wrapper_signature(false), "with_source");
        signature.output = syn::parse_quote!(-> (#output, #runtime::Source));
        let (site, declare_keep_alive) = (quote!(Self::__site()), self.declare_keep_alive());
        let (caller, body) = (Caller::Telling(&recorder), self.closure_calling(&self.callee()));
        let returned = if self.options.background().is_some() {
            self.call_in_background(&site, caller, &body)
        } else {
            let (look_up, run) =
                (self.look_up(&site, &self.returns(), caller), self.run(&call, &body));
            quote!({ let #call = #look_up; #run })
        };
        // A function that is called only in this way is not dead code.
        let Function { attributes, signature: Signature { ident, .. }, .. } = self.function;
        let deprecated = attributes.iter().any(|each| each.path().is_ident("deprecated"));
        let allow = deprecated.then(|| quote!(#[allow(deprecated)]));
        quote! {
            /// Calls the function, and also says where its answer came from.
            #[inline]
            #visibility #signature {
                #import
                #allow let _ = #ident;
                #declare_keep_alive
                let mut #recorder = __memo::SourceRecorder::NEW;
                (#returned, #recorder.source())
            }
        }
    }

    /// The parameters of a method that takes a key, and the statements that ready them for the key.
    /// Skipped arguments are left out, unless the expression `also_for` uses them.
    fn key_parameters(&self, also_for: Option<&syn::Expr>) -> (TokenStream, TokenStream) {
        let (mut parameters, mut uses) = (TokenStream::new(), TokenStream::new());
        for argument in &self.function.arguments {
            let is_used = |expr| scan::find_variable(expr, |name| argument.binds(name)).is_some();
            if self.options.leaves_out(argument) && !also_for.is_some_and(is_used) {
                continue;
            }
            let (cfgs, name) = (&argument.cfgs, self.name_of(argument));
            let (ty, ready) = self.parameter(argument);
            parameters.extend(quote!(#(#cfgs)* #name: #ty,));
            uses.extend(ready);
        }
        (parameters, uses)
    }

    fn methods_by_key(&self) -> TokenStream {
        let (signature, visibility) = (&self.function.signature, self.visibility());
        let (import, prelude, stored) = (self.import(), self.key_prelude(), self.entry_type());
        let lifetimes = signature.generics.lifetimes().collect::<Vec<&syn::LifetimeParam>>();
        let declare_keep_alive = self.declare_keep_alive();
        let keyed =
            self.stored(self.keyed(&quote!(Self::__site()), &self.returns()), &self.returns());
        let method = |name: &str,
                      extra: TokenStream,
                      returned: TokenStream,
                      passed: TokenStream| {
            // `prime` also needs the skipped arguments that give the entry its lifetime.
            let ttl = self.options.per_call_ttl().filter(|_| name == "prime");
            let (parameters, uses) = self.key_parameters(ttl);
            let callee = if ttl.is_some() { "prime_with_ttl" } else { name };
            let (asyncness, returned, call) = self.through_store(&keyed, callee, &passed, returned);
            let name = Ident::new(name, Span::call_site());
            quote! {
                #visibility #asyncness fn #name<#(#lifetimes),*>(#parameters #extra) -> #returned {
                    #import #uses #prelude #declare_keep_alive
                    #call
                }
            }
        };
        let (value, tags) =
            (Ident::new("value", Span::mixed_site()), self.tags().unwrap_or_else(|| quote!([])));
        // A record that lacks one of the tags is no answer to a call, and so none to `peek`.
        let peek_tags = if self.options.has(Opt::Store) { tags.clone() } else { quote!() };
        let peek = method("peek", quote!(), quote!(::core::option::Option<#stored>), peek_tags);
        let ttl = self.per_call_ttl();
        let prime =
            method("prime", quote!(#value: #stored), quote!(()), quote!(#value, #tags, #ttl));
        let invalidate = method("invalidate", quote!(), quote!(::core::primitive::bool), quote!());
        let expire = method("expire", quote!(), quote!(::core::primitive::bool), quote!());
        quote! {
            /// The stored value, if there is a fresh one. It runs nothing, and counts as no use.
            #peek
            /// Stores a value, in place of the entry and of the result of any run in flight.
            #prime
            /// Removes the entry, and returns true if there was one. A run in flight is not stored.
            #invalidate
            /// Ends the entry's fresh period, and returns true if it was fresh. Without `stale` the
            /// entry is removed. A run in flight is not stored.
            #expire
        }
    }

    fn methods_on_whole(&self) -> TokenStream {
        let (import, runtime, visibility) = (self.import(), &self.runtime, &self.visibility());
        let (marker, key, prelude, builder) =
            (self.marker(), self.key(), self.key_prelude(), self.builder());
        let outcome = self.outcome(&self.returns());
        let lifetimes = self.function.signature.generics.lifetimes();
        let stand_ins = self.keyed_arguments().map(|argument| {
            let (cfgs, name, (ty, ready)) =
                (&argument.cfgs, self.name_of(argument), self.parameter(argument));
            quote!(#(#cfgs)* let #name = __memo::never::<#ty>(); #ready)
        });
        // A thread's own cache cannot be an `AnyCache`, which any thread may use.
        let (exposure, cache) = match self.options.has(Opt::Local) {
            true => (quote!(#[doc(hidden)]), quote!(#runtime::__private::LocalCache)),
            false => (quote!(#visibility), quote!(#runtime::AnyCache)),
        };
        let (asyncness, cleared, clear) =
            self.through_store(&quote!(Self::cache()), "clear", &quote!(), quote!(()));
        let owned = local("owned");
        quote! {
            fn __cache<#(#lifetimes),*>() -> #cache {
                #import
                let #owned = __memo::key_type(|| {
                    #(#stand_ins)* #prelude
                    let #owned = __memo::Query::own(&#key);
                    #owned
                });
                Self::__site().cache(#marker, #owned, #outcome, #builder)
            }

            /// The cache, without its types.
            #exposure fn cache() -> #cache {
                Self::__cache()
            }

            /// Removes every entry. Runs in flight are not stored.
            #visibility #asyncness fn clear() -> #cleared {
                #clear
            }

            /// The cache's counts so far.
            #visibility fn stats() -> #runtime::Stats {
                Self::cache().stats()
            }
        }
    }
}

fn renamed(mut signature: Signature, name: &str) -> Signature {
    (signature.ident, signature.abi, signature.fn_token) =
        (Ident::new(name, Span::call_site()), None, Default::default());
    signature.asyncness = signature.asyncness.map(|_| Default::default());
    signature
}
