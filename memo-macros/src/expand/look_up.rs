//! Finding the cache, with its options, and looking the key up in it.

use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Expr, Ident};

use super::key::operand;
use super::{Expansion, blame, local};
use crate::parse::{Opt, Returns, Setting, Value, When};
use crate::scan;

/// What a caller adds to the function's own look-up.
#[derive(Clone, Copy)]
pub(super) enum Caller<'a> {
    Plain,
    /// If this variable is true, the body runs.
    Forcing(&'a Ident),
    /// This `SourceRecorder` learns where the answer came from.
    Telling(&'a Ident),
}

impl Expansion<'_> {
    /// The start of the choice of what is stored, which goes by type.
    pub(super) fn returns(&self) -> TokenStream {
        let output = match self.options.names(Opt::Callback).first() {
            Some(_) if !self.options.has(Opt::Handle) => {
                let done = self.callback().map(|done| self.name_of(done));
                return quote!(__memo::given(&#done));
            }
            Some(done) => self.function.callback_input(done).to_token_stream(),
            None => scan::inferred(&self.function.output).to_token_stream(),
        };
        quote!(__memo::returns::<#output>())
    }

    /// The outcome of one entry.
    pub(super) fn outcome(&self, returns: &TokenStream) -> TokenStream {
        let each = match () {
            () if self.options.has(Opt::InOrder) => quote!(.in_order()),
            () if self.options.has(Opt::Batch) => quote!(.by_id()),
            () => quote!(),
        };
        let (whole, each) = (self.whole_outcome(returns), blame(each, self.value_span()));
        quote!(#whole #each)
    }

    pub(super) fn whole_outcome(&self, returns: &TokenStream) -> TokenStream {
        let choose = match () {
            () if self.options.has(Opt::CacheErrors) => quote!(.whole()),
            () if self.function.ok_beside_borrowed_error().is_some() => quote!(.unshared()),
            () => quote!(.outcome()),
        };
        let choose = blame(choose, self.value_span());
        quote!(#returns #choose)
    }

    /// Where an error about the value belongs.
    pub(super) fn value_span(&self) -> Span {
        self.options
            .names(Opt::Callback)
            .first()
            .map_or_else(|| scan::first_span(&self.function.output), Ident::span)
    }

    /// A value whose type differs for each instantiation of the function.
    pub(super) fn marker(&self) -> TokenStream {
        if self.options.has(Opt::Handle) {
            return quote!(__memo::PhantomData::<Self>);
        }
        let Some(done) = self.callback() else { return quote!(|| ()) };
        // A closure's type would differ for each type of callback too, so that no two callers
        // shared a cache. Name everything else instead.
        let generics = &self.function.signature.generics;
        let types = generics
            .type_params()
            .map(|param| &param.ident)
            .filter(|name| !self.is_callback_type(name));
        let own = self
            .function
            .is_member()
            .then(|| quote!(Self))
            .into_iter()
            .chain(types.map(ToTokens::to_token_stream));
        let others = self
            .function
            .arguments
            .iter()
            .filter(|each| each.name != done.name && scan::opaque(&each.ty).is_some());
        let others = others.map(|each| self.name_of(each));
        let constants = generics.const_params().map(|syn::ConstParam { ident, ty, .. }| {
            quote!({ struct Constant<const N: #ty>; Constant::<#ident> })
        });
        quote!(__memo::marker((#(__memo::PhantomData::<#own>,)* #(__memo::type_of(&#others),)* #(#constants,)*)))
    }

    /// A closure that makes one builder call for each option.
    pub(super) fn builder(&self) -> TokenStream {
        let (options, builder) = (self.options, local("options"));
        let last = options.has(Opt::Last).then(|| quote!(.capacity(1)));
        let calls = options
            .0
            .iter()
            .filter(|setting| setting.when == When::Once)
            .map(|setting| self.builder_call(setting));
        let name = self.member_name();
        quote!(|#builder| #builder #name #last #(#calls)*)
    }

    /// Names a method's cache after its type, since a module may have many methods of one name.
    fn member_name(&self) -> Option<TokenStream> {
        let unnamed = !self.options.has_any(&[Opt::Name, Opt::Local, Opt::Scoped]);
        let method = format!("::{}", self.function.signature.ident.unraw());
        (unnamed && self.function.is_member())
            .then(|| quote!(.__name([::core::any::type_name::<Self>(), #method].concat())))
    }

    fn builder_call(&self, Setting { option, name, value, .. }: &Setting) -> TokenStream {
        let runtime = &self.runtime;
        let method = match option {
            Opt::Version if !may_be_text(value) => "__numbered_version".into(),
            Opt::Eq | Opt::Name | Opt::Store | Opt::Version => format!("__{option}"),
            Opt::Weight if self.options.weighs_key() => "weight_with_key".into(),
            _ => option.to_string(),
        };
        let value = match value {
            Value::Duration(duration) => {
                let seconds = Literal::u64_unsuffixed(duration.as_secs());
                match duration.subsec_nanos() {
                    0 => quote!(__memo::Duration::from_secs(#seconds)),
                    nanos => quote!(__memo::Duration::new(#seconds, #nanos)),
                }
            }
            Value::Time(expr) => blame(quote!(__memo::Seconds::duration), scan::first_span(expr))
                .into_iter()
                .chain(quote!((#expr)))
                .collect(),
            Value::Policy(variant) => quote!(#runtime::Policy::#variant),
            // `LRU` may be the user's constant. If not, the compiler suggests a like name in scope.
            Value::Expression(Expr::Path(word))
                if *option == Opt::Policy && word.path.get_ident().is_some() =>
            {
                quote!({ use #runtime::__private::policies::*; #word })
            }
            Value::Expression(store) if *option == Opt::Store => {
                let store = operand(store);
                quote!(&#store)
            }
            Value::Expression(expr) => expr.to_token_stream(),
            _ => TokenStream::new(),
        };
        let method = Ident::new(&method, Span::call_site().located_at(name.span()));
        quote!(.#method(#value))
    }

    pub(super) fn tags(&self) -> Option<TokenStream> {
        let tags = self.options.get(Opt::Tags)?.expressions().iter();
        let tags = tags.map(|tag| operand(&self.for_one_entry(tag)));
        Some(quote!([#(__memo::ToString::to_string(&#tags)),*]))
    }

    /// The key in the function's own cache.
    pub(super) fn keyed(&self, site: &TokenStream, returns: &TokenStream) -> TokenStream {
        let (marker, key, outcome, builder) =
            (self.marker(), self.key(), self.outcome(returns), self.builder());
        let at = blame(quote!(.at), self.function.signature.ident.span());
        let keep_alive = self.keep_alive().map(|keep_alive| quote!(&#keep_alive,));
        quote!(#site #at(#keep_alive #marker, #key, #outcome, #builder))
    }

    /// The variable that keeps a `local` cache during a call.
    fn keep_alive(&self) -> Option<Ident> {
        self.options.has(Opt::Local).then(|| local("keep_alive"))
    }

    /// Declares [`Self::keep_alive`], for a function that uses [`Self::keyed`].
    pub(super) fn declare_keep_alive(&self) -> Option<TokenStream> {
        self.keep_alive().map(|keep_alive| quote!(let #keep_alive = __memo::LocalKeepAlive::new();))
    }

    /// Puts the store, if there is one, behind a key or a call.
    pub(super) fn stored(&self, plain: TokenStream, returns: &TokenStream) -> TokenStream {
        let release_mode = match self.function.is_async() {
            true => quote!(#returns.release_mode()),
            false => quote!(__memo::AwaitRelease),
        };
        if let Some(cache) = self.options.expression(Opt::Cache) {
            // Only the type of the user's cache says whether it has a store.
            let method = match self.options.has(Opt::Callback) {
                true => quote!(.without_store()),
                false => quote!(.with_tier(#release_mode)),
            };
            let method = blame(method, scan::first_span(cache));
            return quote!((#plain) #method);
        }
        let Some(store) = self.options.get(Opt::Store) else { return plain };
        let stored = blame(quote!(__memo::stored), store.name.span());
        quote!(#stored(#plain, #release_mode))
    }

    /// The condition under which the body runs even if there is a value.
    pub(super) fn refresh(&self, caller: Caller<'_>) -> Option<TokenStream> {
        let asked = self.options.expression(Opt::RefreshIf).map(|expr| self.per_call(expr));
        match (caller, asked) {
            (Caller::Forcing(forced), Some(asked)) => Some(quote!(#forced || (#asked))),
            (Caller::Forcing(forced), None) => Some(quote!(#forced)),
            (_, asked) => asked.map(ToTokens::into_token_stream),
        }
    }

    /// An expression for the looked-up call, which borrows nothing.
    pub(super) fn look_up(
        &self,
        site: &TokenStream,
        returns: &TokenStream,
        caller: Caller<'_>,
    ) -> TokenStream {
        let look_up = self.stored(self.look_up_in_memory(site, returns, caller), returns);
        let Some(valid_if) = self.options.expression(Opt::ValidIf) else { return look_up };
        let (call, test) = (local("call"), local("valid_if"));
        let (bindings, outcome, closure) =
            (self.bindings(), self.outcome(returns), self.per_call(valid_if));
        let wait_mode = self.wait_mode();
        let has_background = self.options.background().is_some();
        let claim = self.wait_for(&quote!(#call.claim_valid(&#test, #has_background, #wait_mode)));
        quote!({
            #bindings
            let #test = #outcome.valid_if(#closure);
            let #call = #look_up;
            if #call.is_hit() { #call } else { #claim }
        })
    }

    /// The lifetime of one call's entry, as a `Duration`, if `ttl` uses an argument.
    pub(super) fn per_call_ttl(&self) -> Option<TokenStream> {
        let ttl = self.options.per_call_ttl()?;
        let duration = blame(quote!(__memo::Seconds::duration), scan::first_span(ttl));
        let ttl = self.for_one_entry(ttl);
        Some(quote!(#duration(#ttl)))
    }

    /// A per-call expression about one entry. In a batch, the list's name stands for that entry's id.
    fn for_one_entry(&self, expr: &syn::Expr) -> syn::Expr {
        let is_id = |name: &Ident| self.ids().is_some_and(|ids| ids.is(name));
        let mut one_id = |name: &Ident| is_id(name).then(|| syn::parse_quote!((*#name)));
        scan::map_variables(&self.per_call(expr), &mut one_id)
    }

    /// The method calls that give a call or a batch its `clone_error` and `stale_if`.
    pub(super) fn error_options(&self) -> TokenStream {
        let mut calls = TokenStream::new();
        for option in [Opt::CloneError, Opt::StaleIf] {
            let Some(setting) = self.options.get(option) else { continue };
            let method =
                Ident::new(option.name(), Span::call_site().located_at(setting.name.span()));
            let closure = setting.expressions();
            calls.extend(quote!(.#method(#(#closure)*)));
        }
        calls
    }

    /// As [`Self::look_up`], without the store. A batch has asked `refresh_if` already.
    pub(super) fn look_up_in_memory(
        &self,
        site: &TokenStream,
        returns: &TokenStream,
        caller: Caller<'_>,
    ) -> TokenStream {
        let per_call =
            |option: Opt| self.options.expression(option).map(|expr| self.per_call(expr));
        let mut prelude = self.key_prelude();
        let mut call = match per_call(Opt::Cache) {
            None => self.keyed(site, returns),
            Some(cache) => {
                let (place, name, key, outcome) =
                    (operand(&cache), local("cache"), self.key(), self.outcome(returns));
                let compare = local("compare");
                prelude.extend(quote!(let #name = &#place; let #compare = #name.__compares();));
                blame(quote!(#name.__at(#key, #outcome)), scan::first_span(&cache))
            }
        };
        let refresh = match caller {
            Caller::Forcing(forced) if self.options.has(Opt::Batch) => Some(quote!(#forced)),
            _ => self.refresh(caller),
        };
        let has = |option: Opt| self.options.has(option);
        let additions = self.call_additions(caller);
        // Once a key is claimed, none of the user's code may run before the body. The expression of
        // `key` or `refresh_if` could leave a temporary to drop.
        let may_claim = self.runs_after_look_up()
            && additions.is_empty()
            && !self.options.has_any(&[Opt::Key, Opt::RefreshIf])
            && !self.options.has_any(&[Opt::Cache, Opt::Store, Opt::Scoped]);
        let look_up = match refresh {
            refresh if has(Opt::ValidIf) => {
                let (refresh, test) = (refresh.unwrap_or(quote!(false)), local("valid_if"));
                quote!(.look_up_valid(#refresh, &#test))
            }
            refresh if may_claim => {
                let refresh = refresh.unwrap_or(quote!(false));
                quote!(.look_up_or_claim(#refresh))
            }
            Some(refresh) => quote!(.refresh_if(#refresh)),
            None => quote!(.look_up()),
        };
        if has(Opt::Store)
            && has(Opt::Stale)
            && !has(Opt::ValidIf)
            && (self.options.background().is_some() || has(Opt::RetryAfter))
        {
            let keyed = local("keyed");
            call = quote!((match #call { #keyed => #keyed.with_spare_key(#keyed #look_up) }));
        } else {
            call.extend(look_up);
        }
        call.extend(additions);
        if prelude.is_empty() { call } else { quote!({ #prelude #call }) }
    }

    /// Whether the step after the look-up is `Call::run`, which blocks until it has the result.
    fn runs_after_look_up(&self) -> bool {
        self.function.returns == Returns::Output
            && !self.function.is_async()
            && self.options.background().is_none()
            && !self.options.has_any(&[Opt::Batch, Opt::Callback])
    }

    /// The method calls that apply the per-call options to a call that has been looked up.
    fn call_additions(&self, caller: Caller<'_>) -> TokenStream {
        let mut call = TokenStream::new();
        if let (Some(tags), Some(setting)) = (self.tags(), self.options.get(Opt::Tags)) {
            call.extend(blame(quote!(.tags(|| #tags)), setting.name.span()));
        }
        if let (Some(ttl), Some(setting)) = (self.per_call_ttl(), self.options.get(Opt::Ttl)) {
            call.extend(blame(quote!(.ttl(|| #ttl)), setting.name.span()));
        }
        if !self.options.has(Opt::Batch) {
            call.extend(self.error_options());
        }
        if let Some(setting) = self.options.get(Opt::Track) {
            call.extend(blame(quote!(.track()), setting.name.span()));
        }
        if let Some(wanted) =
            self.options.expression(Opt::CacheIf).filter(|_| self.options.has(Opt::Cache))
        {
            call.extend(quote!(.cache_if(#wanted)));
        }
        if let (Some(option), false) =
            (self.options.get(Opt::RetryAfter), self.options.has(Opt::Stale))
        {
            call.extend(blame(quote!(.repeating_errors()), option.name.span()));
        }
        if let Caller::Telling(recorder) = caller {
            call.extend(quote!(.record_source(&mut #recorder)));
        }
        call
    }
}

/// Whether a `version` is a literal, a constant or a macro call. Any other expression must be a
/// `u64`, which lets the compiler infer the type of `"2".parse().unwrap()`.
fn may_be_text(version: &Value) -> bool {
    let Value::Expression(expr) = version else { return false };
    matches!(scan::bare_expr(expr), Expr::Lit(_) | Expr::Path(_) | Expr::Macro(_))
}
