//! The key of a call.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Expr, Index, Type};

use super::{Expansion, blame, local};
use crate::parse::{Argument, Opt, When};
use crate::scan::{self, bare_expr, bare_type};

/// The longest tuple that the runtime takes.
const WIDEST: usize = 12;

fn tuple(parts: &[TokenStream]) -> TokenStream {
    if parts.len() <= WIDEST {
        return quote!((#(#parts,)*));
    }
    tuple(&parts.chunks(WIDEST).map(tuple).collect::<Vec<TokenStream>>())
}

/// Parenthesised if an operator before it would bind to only a part.
pub(super) fn operand(expr: &Expr) -> TokenStream {
    match expr {
        Expr::Path(_)
        | Expr::Field(_)
        | Expr::Call(_)
        | Expr::MethodCall(_)
        | Expr::Macro(_)
        | Expr::Lit(_) => quote!(#expr),
        _ => quote!((#expr)),
    }
}

/// Whether `key` is the argument, or a tuple that has it as a field.
fn holds_whole(key: &Expr, argument: &Argument) -> bool {
    match bare_expr(key) {
        Expr::Tuple(fields) => fields.elems.iter().any(|field| holds_whole(field, argument)),
        Expr::Reference(reference) => holds_whole(&reference.expr, argument),
        Expr::Path(path) => path.path.get_ident().is_some_and(|name| argument.is(name)),
        _ => false,
    }
}

impl Expansion<'_> {
    pub(super) fn key(&self) -> TokenStream {
        if let Some(key) = self.options.expression(Opt::Key) {
            return self.key_of_expression(&self.per_call(key));
        }
        let keyed = self.function.arguments.iter().filter(|each| self.is_in_key(each));
        let parts: Vec<TokenStream> = keyed
            .clone()
            .map(|argument| {
                let (cfgs, part) = (&argument.cfgs, self.key_of_argument(argument));
                quote!(#(#cfgs)* #part)
            })
            .collect();
        match &parts[..] {
            [only] if keyed.clone().all(|each| each.cfgs.is_empty()) => only.clone(),
            _ => tuple(&parts),
        }
    }

    pub(super) fn key_of_argument(&self, argument: &Argument) -> TokenStream {
        let name = self.name_of(argument);
        match self.id_type(argument) {
            Some(ty) => self.key_of_place(&quote!((*#name)), ty, name.span()),
            None => self.key_of_place(&name.to_token_stream(), &argument.ty, name.span()),
        }
    }

    /// Whether the whole argument is in the key, with no `key = ..`.
    pub(super) fn is_in_key(&self, argument: &Argument) -> bool {
        !self.options.has(Opt::Key)
            && !self.options.leaves_out(argument)
            && !self.holds_cache(argument)
    }

    /// Whether `cache = ..` names this argument, or a field of it if it is `self`.
    fn holds_cache(&self, argument: &Argument) -> bool {
        let mut place = self.options.expression(Opt::Cache);
        while let Some(expr) = place {
            place = match bare_expr(expr) {
                Expr::Reference(reference) => Some(&reference.expr),
                Expr::Unary(dereference) => Some(&dereference.expr),
                Expr::Field(field) if argument.is_self() => Some(&field.base),
                Expr::Path(path) => {
                    return path.path.get_ident().is_some_and(|name| argument.is(name));
                }
                _ => None,
            };
        }
        false
    }

    /// Tuples are taken apart, so that each field gets the form that suits it, and none is moved.
    fn key_of_expression(&self, expr: &Expr) -> TokenStream {
        match bare_expr(expr) {
            Expr::Tuple(fields) if fields.elems.len() != 1 => tuple(
                &fields
                    .elems
                    .iter()
                    .map(|field| self.key_of_expression(field))
                    .collect::<Vec<TokenStream>>(),
            ),
            bare => {
                let (value, span) = (operand(expr), scan::first_span(expr));
                let name = if let Expr::Path(path) = bare { path.path.get_ident() } else { None };
                match name.and_then(|name| self.function.argument(name)) {
                    Some(argument) if self.is_uncopied(&argument.ty) => self.uncopied(&value, span),
                    _ => self.part(&quote!(&#value), span),
                }
            }
        }
    }

    fn key_of_place(&self, place: &TokenStream, ty: &Type, span: Span) -> TokenStream {
        let (target, by_reference) = match bare_type(ty) {
            Type::Reference(reference) => (bare_type(&reference.elem), true),
            ty => (ty, false),
        };
        match target {
            Type::Tuple(fields) if fields.elems.len() > 1 => {
                let field = |(ty, at): (&Type, usize)| {
                    let at = Index::from(at);
                    self.key_of_place(&quote!(#place.#at), ty, span)
                };
                tuple(&fields.elems.iter().zip(0..).map(field).collect::<Vec<TokenStream>>())
            }
            _ if self.is_uncopied(ty) => self.uncopied(place, span),
            // A `&'static T` can itself be the key, where `T` cannot be cloned.
            _ if by_reference && !scan::is_static_reference(ty) => self.part(place, span),
            _ => self.part(&quote!(&#place), span),
        }
    }

    /// How the cache compares keys, unless it is the usual way.
    fn compare(&self) -> Option<TokenStream> {
        match () {
            () if self.options.has(Opt::Cache) => Some(local("compare").into_token_stream()),
            () if self.options.has(Opt::Eq) => Some(quote!(__memo::ByUser)),
            () if self.options.has(Opt::Last) => Some(quote!(__memo::ByEquality)),
            () if self.options.has(Opt::Store) => Some(quote!(__memo::ByHashInStore)),
            () => None,
        }
    }

    fn part(&self, reference: &TokenStream, span: Span) -> TokenStream {
        match self.compare() {
            Some(compare) => blame(quote!(__memo::arg(#compare, #reference).key()), span),
            None => blame(quote!(__memo::hashed(#reference).key()), span),
        }
    }

    /// Whether a `ty` is stored as the reference. It is copied where a program can see the stored
    /// form, which is then the same for a `&'static str` as for any `&str`.
    fn is_uncopied(&self, ty: &Type) -> bool {
        let is_seen = self.options.has_any(&[Opt::Cache, Opt::OnEvict, Opt::Eq]);
        !is_seen && !self.options.weighs_key() && scan::is_static_constant(ty)
    }

    fn uncopied(&self, place: &TokenStream, span: Span) -> TokenStream {
        let compare = self.compare().unwrap_or_else(|| quote!(__memo::ByHash));
        blame(quote!(__memo::constant(#compare, &#place).key()), span)
    }

    /// Has the compiler refuse each type in the key that borrows and has no owned form.
    fn borrow_checks(&self) -> TokenStream {
        let generics = &self.function.signature.generics;
        // A bound could make any lifetime `'static`.
        let (lifetimes, clause) = (generics.lifetimes(), &generics.where_clause);
        if scan::any_word(quote!(#(#lifetimes)* #clause), &|word| word == "'static") {
            return TokenStream::new();
        }
        let key = self.options.expression(Opt::Key);
        let keyed = self.function.arguments.iter().filter(|argument| {
            self.is_in_key(argument) || key.is_some_and(|key| holds_whole(key, argument))
        });
        let checks = keyed.flat_map(|Argument { ty, cfgs, .. }| {
            scan::borrowing_types(ty).into_iter().map(move |ty| {
                let check = blame(quote!(.check()), scan::first_span(&ty));
                quote!(#(#cfgs)* __memo::borrows::<#ty>() #check;)
            })
        });
        checks.collect()
    }

    /// Whether a per-call option may use `name`, perhaps inside a format string.
    pub(super) fn option_mentions(&self, name: &syn::Ident) -> bool {
        let per_call = self.options.0.iter().filter(|setting| setting.when == When::PerCall);
        let mut expressions = per_call.flat_map(|setting| setting.expressions());
        expressions.any(|expr| scan::mentions(expr.to_token_stream(), name))
    }

    /// The destructured arguments whose names a per-call option may use.
    fn destructured(&self) -> impl Iterator<Item = (&Argument, Vec<syn::Ident>, syn::Pat)> {
        self.function.arguments.iter().filter_map(|argument| {
            let (names, pattern) = scan::bindings(argument.pattern.as_ref()?);
            let used = names.iter().any(|name| self.option_mentions(name));
            used.then_some((argument, names, pattern))
        })
    }

    /// The statements that go before the key.
    pub(super) fn key_prelude(&self) -> TokenStream {
        [self.borrow_checks(), self.bindings()].into_iter().collect()
    }

    /// Brings those names into scope without moving the argument, so by reference.
    pub(super) fn bindings(&self) -> TokenStream {
        let each = self.destructured().map(|(Argument { name, ty, cfgs, .. }, names, pattern)| {
            let and = (!matches!(bare_type(ty), Type::Reference(_))).then(|| quote!(&));
            quote!(#(#cfgs)* let #pattern = #and #name; #(#cfgs)* let _ = (#(&#names,)*);)
        });
        each.collect()
    }

    /// A per-call option's expression, undoing the references that [`Self::bindings`] added.
    pub(super) fn per_call(&self, expr: &Expr) -> Expr {
        let by_value = self
            .destructured()
            .filter(|(argument, ..)| !matches!(bare_type(&argument.ty), Type::Reference(_)));
        let names: Vec<syn::Ident> = by_value.flat_map(|(_, names, _)| names).collect();
        scan::map_variables(expr, &mut |name| {
            names.contains(name).then(|| syn::parse_quote!((*#name)))
        })
    }
}
