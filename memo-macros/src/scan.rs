//! Questions about types, expressions and tokens.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Expr, GenericArgument, Generics, Ident, Lifetime, Pat, PathArguments, PathSegment, Token, Type,
    TypeParamBound,
};

/// Without the parentheses, or the invisible ones that `macro_rules!` adds.
pub(crate) fn bare_expr(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => bare_expr(&group.expr),
        Expr::Paren(paren) => bare_expr(&paren.expr),
        _ => expr,
    }
}

/// As [`bare_expr`].
pub(crate) fn bare_type(ty: &Type) -> &Type {
    match ty {
        Type::Group(group) => bare_type(&group.elem),
        Type::Paren(paren) => bare_type(&paren.elem),
        _ => ty,
    }
}

pub(crate) fn last_segment(ty: &Type) -> Option<&PathSegment> {
    if let Type::Path(path) = bare_type(ty) { path.path.segments.last() } else { None }
}

pub(crate) fn type_arguments(segment: &PathSegment) -> Vec<&Type> {
    let PathArguments::AngleBracketed(list) = &segment.arguments else { return Vec::new() };
    list.args
        .iter()
        .filter_map(
            |argument| if let GenericArgument::Type(ty) = argument { Some(ty) } else { None },
        )
        .collect()
}

pub(crate) fn is_static_reference(ty: &Type) -> bool {
    let Type::Reference(reference) = bare_type(ty) else { return false };
    reference.lifetime.as_ref().is_some_and(|lifetime| lifetime.ident == "static")
}

pub(crate) fn first_span(node: &impl ToTokens) -> Span {
    node.to_token_stream().into_iter().next().map_or_else(Span::call_site, |token| token.span())
}

/// What a type holds, leaving aside the signatures of function types within it.
#[derive(Default)]
struct Contents {
    borrow: Option<Span>,
    mutable: Option<Span>,
    opaque: Option<Span>,
}

impl VisitMut for Contents {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        match ty {
            Type::FnPtr(_) => return,
            Type::Reference(reference) => {
                self.borrow = self
                    .borrow
                    .or(reference.lifetime.is_none().then_some(reference.and_token.span));
                self.mutable = self.mutable.or(reference.mutability.map(|token| token.span));
            }
            Type::ImplTrait(opaque) => {
                self.opaque = self.opaque.or(Some(opaque.impl_token.span));
                *ty = syn::parse_quote!(_);
                return;
            }
            _ => {}
        }
        visit_mut::visit_type_mut(self, ty);
    }

    fn visit_path_arguments_mut(&mut self, arguments: &mut PathArguments) {
        if !matches!(arguments, PathArguments::Parenthesized(_)) {
            visit_mut::visit_path_arguments_mut(self, arguments);
        }
    }

    fn visit_trait_bound_mut(&mut self, bound: &mut syn::TraitBound) {
        if bound.lifetimes.is_none() {
            visit_mut::visit_trait_bound_mut(self, bound);
        }
    }

    fn visit_lifetime_mut(&mut self, lifetime: &mut Lifetime) {
        self.borrow = self.borrow.or((lifetime.ident != "static").then(|| lifetime.span()));
    }
}

fn contents(ty: &Type) -> (Contents, Type) {
    let (mut contents, mut ty) = (Contents::default(), ty.clone());
    contents.visit_type_mut(&mut ty);
    (contents, ty)
}

/// The first sign that `ty` is not `'static`.
pub(crate) fn borrow(ty: &Type) -> Option<Span> {
    contents(ty).0.borrow
}

/// The first `&mut` in `ty`.
pub(crate) fn mutable(ty: &Type) -> Option<Span> {
    contents(ty).0.mutable
}

/// The first `impl Trait` in `ty`.
pub(crate) fn opaque(ty: &Type) -> Option<Span> {
    contents(ty).0.opaque
}

/// `ty` as it can be written in a body: with `_` for each `impl Trait`.
pub(crate) fn inferred(ty: &Type) -> Type {
    contents(ty).1
}

/// Collects the names that patterns bind, and takes `mut` and `ref` off them.
#[derive(Default)]
struct Bindings(Vec<Ident>);

impl VisitMut for Bindings {
    fn visit_pat_ident_mut(&mut self, binding: &mut syn::PatIdent) {
        (binding.mutability, binding.by_ref) = (None, None);
        self.0.push(binding.ident.clone());
        visit_mut::visit_pat_ident_mut(self, binding);
    }
}

/// The names that `pattern` binds, and the pattern without its `mut` and `ref`.
pub(crate) fn bindings(pattern: &Pat) -> (Vec<Ident>, Pat) {
    let (mut bindings, mut pattern) = (Bindings::default(), pattern.clone());
    bindings.visit_pat_mut(&mut pattern);
    (bindings.0, pattern)
}

struct Variables<'a> {
    bound: Vec<Ident>,
    replace: &'a mut dyn FnMut(&Ident) -> Option<Expr>,
}

impl VisitMut for Variables<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        let Expr::Path(path) = expr else { return visit_mut::visit_expr_mut(self, expr) };
        let free = path.path.get_ident().filter(|name| !self.bound.contains(name));
        if let Some(new) = free.and_then(&mut *self.replace) {
            *expr = new;
        }
    }

    fn visit_field_value_mut(&mut self, field: &mut syn::FieldValue) {
        let before = matches!(field.expr, Expr::Path(_));
        visit_mut::visit_field_value_mut(self, field);
        if before && !matches!(field.expr, Expr::Path(_)) {
            field.colon_token.get_or_insert_default();
        }
    }
}

/// `expr`, with each variable that it does not itself bind passed to `replace`. Macros are left alone.
pub(crate) fn map_variables(expr: &Expr, replace: &mut dyn FnMut(&Ident) -> Option<Expr>) -> Expr {
    let (mut bound, mut expr) = (Bindings::default(), expr.clone());
    bound.visit_expr_mut(&mut expr.clone());
    Variables { bound: bound.0, replace }.visit_expr_mut(&mut expr);
    expr
}

/// The first variable of `expr` that is `wanted`.
pub(crate) fn find_variable(expr: &Expr, wanted: impl Fn(&Ident) -> bool) -> Option<Ident> {
    let mut found = None;
    map_variables(expr, &mut |name| {
        found = found.take().or_else(|| wanted(name).then(|| name.clone()));
        None
    });
    found
}

/// Whether any word is `wanted`, given its text with the `'` of a lifetime.
pub(crate) fn any_word(tokens: TokenStream, wanted: &impl Fn(&str) -> bool) -> bool {
    let mut tick = false;
    tokens.into_iter().any(|token| {
        let lifetime = std::mem::replace(
            &mut tick,
            matches!(&token, TokenTree::Punct(p) if p.as_char() == '\''),
        );
        match token {
            TokenTree::Group(group) => any_word(group.stream(), wanted),
            TokenTree::Ident(word) if lifetime => wanted(&format!("'{word}")),
            TokenTree::Ident(word) => wanted(&word.to_string()),
            _ => false,
        }
    })
}

/// Whether `tokens` may use `Self` or the generics of an enclosing `impl`, which a macro cannot see.
/// The signs are a lifetime or a short name such as `T` or `T2` that is not among `declared`.
pub(crate) fn may_use_impl(tokens: TokenStream, declared: &Generics) -> bool {
    let lifetimes = declared.lifetimes().map(|param| param.lifetime.to_string());
    let types = declared.type_params().map(|param| &param.ident);
    let names =
        types.chain(declared.const_params().map(|param| &param.ident)).map(Ident::to_string);
    let own: Vec<String> = lifetimes.chain(names).chain(["'static".into(), "'_".into()]).collect();
    any_word(tokens, &|word| {
        let short = word.len() <= 2
            && word.starts_with(char::is_uppercase)
            && !word.contains(char::is_lowercase);
        (word == "Self" || word.starts_with('\'') || short) && !own.iter().any(|own| own == word)
    })
}

/// The signature that `ty` spells out, if it is a function pointer or a closure, boxed or not.
pub(crate) fn callable(ty: &Type) -> Option<TokenStream> {
    let bounds = match bare_type(ty) {
        Type::FnPtr(pointer) => return Some(pointer.to_token_stream()),
        Type::ImplTrait(opaque) => &opaque.bounds,
        Type::TraitObject(object) => &object.bounds,
        _ => {
            let boxed = last_segment(ty).filter(|segment| segment.ident == "Box")?;
            return callable(type_arguments(boxed).first()?);
        }
    };
    bounds.iter().find_map(|bound| {
        let TypeParamBound::Trait(bound) = bound else { return None };
        let last = bound.path.segments.last()?;
        matches!(last.arguments, PathArguments::Parenthesized(_)).then(|| last.to_token_stream())
    })
}

/// The `R` of the first `FnOnce(R)` in `tokens`.
pub(crate) fn callback_input(tokens: TokenStream) -> Option<Type> {
    let mut after_name = false;
    tokens.into_iter().find_map(|token| {
        let found = match &token {
            TokenTree::Group(group) if after_name => {
                let inputs = Punctuated::<Type, Token![,]>::parse_terminated.parse2(group.stream());
                inputs.ok().filter(|inputs| inputs.len() == 1).map(|inputs| inputs[0].clone())
            }
            TokenTree::Group(group) => callback_input(group.stream()),
            _ => None,
        };
        after_name = matches!(token, TokenTree::Ident(name) if name == "FnOnce");
        found
    })
}
