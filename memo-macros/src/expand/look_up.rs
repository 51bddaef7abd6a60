//! Finding the cache, with its options, and looking the key up in it.

use proc_macro2::{Literal, Span, TokenStream};
use quote::{ToTokens, quote};
use syn::Ident;
use syn::ext::IdentExt;

use super::key::operand;
use super::{Expansion, blame, local};
use crate::parse::{Setting, Value, When};
use crate::scan;

/// What a caller adds to the function's own look-up.
#[derive(Clone, Copy)]
pub(super) enum Caller<'a> {
    Plain,
    /// If this variable is true, the body runs.
    Forcing(&'a Ident),
    /// This `Witness` learns where the answer came from.
    Telling(&'a Ident),
}

impl Expansion<'_> {
    /// The start of the choice of what is stored, which goes by type.
    pub(super) fn returns(&self) -> TokenStream {
        let output = match self.options.names("callback").first() {
            Some(done) if !self.options.has("handle") => return quote!(__memo::given(&#done)),
            Some(done) => self.function.callback_input(done).to_token_stream(),
            None => scan::inferred(&self.function.output).to_token_stream(),
        };
        quote!(__memo::returns::<#output>())
    }

    /// The outcome of one entry.
    pub(super) fn outcome(&self, returns: &TokenStream) -> TokenStream {
        let each = match () {
            () if self.options.has("in_order") => quote!(.in_order()),
            () if self.options.has("batch") => quote!(.by_id()),
            () => quote!(),
        };
        let (whole, each) = (self.whole_outcome(returns), blame(each, self.value_span()));
        quote!(#whole #each)
    }

    pub(super) fn whole_outcome(&self, returns: &TokenStream) -> TokenStream {
        let choose = match () {
            () if self.options.has("cache_errors") => quote!(.whole()),
            () if self.function.ok_beside_borrowed_error().is_some() => quote!(.unshared()),
            () => quote!(.outcome()),
        };
        let choose = blame(choose, self.value_span());
        quote!(#returns #choose)
    }

    /// Where an error about the value belongs.
    pub(super) fn value_span(&self) -> Span {
        self.options
            .names("callback")
            .first()
            .map_or_else(|| scan::first_span(&self.function.output), Ident::span)
    }

    /// A value whose type differs for each instantiation of the function.
    pub(super) fn marker(&self) -> TokenStream {
        if self.options.has("handle") {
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
        let last = options.has("last").then(|| quote!(.capacity(1)));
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
        let unnamed = !["name", "local", "scoped"].iter().any(|name| self.options.has(name));
        let method = format!("::{}", self.function.signature.ident.unraw());
        (unnamed && self.function.is_member())
            .then(|| quote!(.__name([::core::any::type_name::<Self>(), #method].concat())))
    }

    fn builder_call(&self, Setting { name, value, .. }: &Setting) -> TokenStream {
        let runtime = &self.runtime;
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
            Value::Expression(syn::Expr::Path(word))
                if name == "policy" && word.path.get_ident().is_some() =>
            {
                quote!({ use #runtime::__private::policies::*; #word })
            }
            Value::Expression(store) if name == "store" => {
                let store = operand(store);
                quote!(&#store)
            }
            Value::Expression(expr) => expr.to_token_stream(),
            _ => TokenStream::new(),
        };
        let method = match name.to_string().as_str() {
            hidden @ ("eq" | "name" | "store" | "version") => format!("__{hidden}"),
            "weight" if self.options.weighs_key() => "weight_with_key".into(),
            name => name.to_owned(),
        };
        let method = Ident::new(&method, Span::call_site().located_at(name.span()));
        quote!(.#method(#value))
    }

    pub(super) fn tags(&self) -> Option<TokenStream> {
        let is_id = |name: &Ident| self.ids().is_some_and(|ids| ids.is(name));
        let tags = self.options.get("tags")?.expressions().iter().map(|tag| {
            let mut one_id = |name: &Ident| is_id(name).then(|| syn::parse_quote!((*#name)));
            operand(&scan::map_variables(&self.per_call(tag), &mut one_id))
        });
        Some(quote!([#(__memo::ToString::to_string(&#tags)),*]))
    }

    /// The key in the function's own cache.
    pub(super) fn keyed(&self, site: &TokenStream, returns: &TokenStream) -> TokenStream {
        let (marker, key, outcome, builder) =
            (self.marker(), self.key(), self.outcome(returns), self.builder());
        let at = blame(quote!(.at), self.function.signature.ident.span());
        let held = self.held().map(|held| quote!(&#held,));
        quote!(#site #at(#held #marker, #key, #outcome, #builder))
    }

    /// The variable that keeps a `local` cache during a call.
    fn held(&self) -> Option<Ident> {
        self.options.has("local").then(|| local("held"))
    }

    /// Declares that, for a function that uses [`Self::keyed`].
    pub(super) fn holder(&self) -> Option<TokenStream> {
        self.held().map(|held| quote!(let #held = __memo::Held::new();))
    }

    /// Puts the store, if there is one, behind a key or a call.
    pub(super) fn stored(&self, plain: TokenStream, returns: &TokenStream) -> TokenStream {
        let Some(store) = self.options.get("store") else { return plain };
        let waits = match self.function.is_async() {
            true => quote!(#returns.parking()),
            false => quote!(__memo::Lingers),
        };
        let stored = blame(quote!(__memo::stored), store.name.span());
        quote!(#stored(#plain, #waits))
    }

    /// The condition under which the body runs even if there is a value.
    pub(super) fn refresh(&self, caller: Caller<'_>) -> Option<TokenStream> {
        let asked = self.options.expression("refresh_if").map(|expr| self.per_call(expr));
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
        self.stored(self.look_up_in_memory(site, returns, caller), returns)
    }

    /// As [`Self::look_up`], without the store. A batch has asked `refresh_if` already.
    pub(super) fn look_up_in_memory(
        &self,
        site: &TokenStream,
        returns: &TokenStream,
        caller: Caller<'_>,
    ) -> TokenStream {
        let per_call = |name: &str| self.options.expression(name).map(|expr| self.per_call(expr));
        let mut prelude = self.key_prelude();
        let mut call = match per_call("cache") {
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
            Caller::Forcing(forced) if self.options.has("batch") => Some(quote!(#forced)),
            _ => self.refresh(caller),
        };
        let look_up = refresh.map_or(quote!(.look_up()), |refresh| quote!(.refresh_if(#refresh)));
        let has = |name: &str| self.options.has(name);
        if has("store") && has("stale") && (has("background") || has("retry_after")) {
            let keyed = local("keyed");
            call = quote!((match #call { #keyed => #keyed.with_spare_key(#keyed #look_up) }));
        } else {
            call.extend(look_up);
        }
        if let (Some(tags), Some(setting)) = (self.tags(), self.options.get("tags")) {
            call.extend(blame(quote!(.tags(|| #tags)), setting.name.span()));
        }
        if let Some(setting) = self.options.get("track") {
            call.extend(blame(quote!(.track()), setting.name.span()));
        }
        if let Some(wanted) =
            self.options.expression("cache_if").filter(|_| self.options.has("cache"))
        {
            call.extend(quote!(.cache_if(#wanted)));
        }
        if let (Some(option), false) = (self.options.get("retry_after"), self.options.has("stale"))
        {
            call.extend(blame(quote!(.repeating_errors()), option.name.span()));
        }
        if let Caller::Telling(witness) = caller {
            call.extend(quote!(.tell(&mut #witness)));
        }
        if prelude.is_empty() { call } else { quote!({ #prelude #call }) }
    }
}
