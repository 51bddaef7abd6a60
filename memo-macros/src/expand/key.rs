//! The key of a call.

use proc_macro2::{Span, TokenStream};
use quote::{ToTokens, quote};
use syn::{Expr, Index, Type};

use super::{Expansion, blame, local};
use crate::parse::{Argument, When};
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

impl Expansion<'_> {
    pub(super) fn key(&self) -> TokenStream {
        if let Some(key) = self.options.expression("key") {
            return self.key_of_expression(&self.per_call(key));
        }
        let keyed = self
            .function
            .arguments
            .iter()
            .filter(|each| !self.options.leaves_out(each) && !self.holds_cache(each));
        let parts: Vec<TokenStream> = keyed
            .clone()
            .map(|argument| {
                let (cfgs, name) = (&argument.cfgs, self.name_of(argument));
                let part = self.key_of_place(&name.to_token_stream(), &argument.ty, name.span());
                quote!(#(#cfgs)* #part)
            })
            .collect();
        match &parts[..] {
            [only] if keyed.clone().all(|each| each.cfgs.is_empty()) => only.clone(),
            _ => tuple(&parts),
        }
    }

    /// Whether `cache = ..` names this argument, or a field of it if it is `self`.
    fn holds_cache(&self, argument: &Argument) -> bool {
        let mut place = self.options.expression("cache");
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
            _ => {
                let value = operand(expr);
                self.part(&quote!(&#value), scan::first_span(expr))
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
            // A `&'static T` can itself be the key, where `T` cannot be cloned.
            _ if by_reference && !scan::is_static_reference(ty) => self.part(place, span),
            _ => self.part(&quote!(&#place), span),
        }
    }

    fn part(&self, reference: &TokenStream, span: Span) -> TokenStream {
        let cache = local("cache");
        let compare = match () {
            () if self.options.has("cache") => quote!(#cache.__compares()),
            () if self.options.has("eq") => quote!(__memo::ByUser),
            () if self.options.has("last") => quote!(__memo::ByEquality),
            () => return blame(quote!(__memo::hashed(#reference).key()), span),
        };
        blame(quote!(__memo::arg(#compare, #reference).key()), span)
    }

    /// Whether a per-call option may use `name`, perhaps inside a format string.
    pub(super) fn option_mentions(&self, name: &syn::Ident) -> bool {
        let per_call = self.options.0.iter().filter(|setting| setting.when == When::PerCall);
        per_call.flat_map(|setting| setting.expressions()).any(|expr| {
            let text = expr.to_token_stream().to_string();
            text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '#')
                .any(|word| name == word)
        })
    }

    /// The destructured arguments whose names a per-call option may use.
    fn destructured(&self) -> impl Iterator<Item = (&Argument, Vec<syn::Ident>, syn::Pat)> {
        self.function.arguments.iter().filter_map(|argument| {
            let (names, pattern) = scan::bindings(argument.pattern.as_ref()?);
            let used = names.iter().any(|name| self.option_mentions(name));
            used.then_some((argument, names, pattern))
        })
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
