//! Questions about types, as they are written.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::parse::Parser;
use syn::punctuated::Punctuated;
use syn::visit_mut::{self, VisitMut};
use syn::{GenericArgument, Lifetime, PathArguments, PathSegment, Token, Type, TypeParamBound};

const PRIMITIVES: [&str; 16] = [
    "u8", "u16", "u32", "u64", "u128", "usize", "i8", "i16", "i32", "i64", "i128", "isize", "f32",
    "f64", "bool", "char",
];

/// Without the parentheses, or the invisible ones that `macro_rules!` adds.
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

/// The `T` of `&[T]` or `Vec<T>`.
pub(crate) fn element(list: &Type) -> Option<&Type> {
    match bare_type(list) {
        Type::Reference(reference) if reference.mutability.is_none() => {
            let Type::Slice(slice) = bare_type(&reference.elem) else { return None };
            Some(&slice.elem)
        }
        _ => type_arguments(last_segment(list).filter(|it| it.ident == "Vec")?).first().copied(),
    }
}

pub(crate) fn is_mutable_reference(ty: &Type) -> bool {
    matches!(bare_type(ty), Type::Reference(reference) if reference.mutability.is_some())
}

pub(crate) fn is_static_reference(ty: &Type) -> bool {
    let Type::Reference(reference) = bare_type(ty) else { return false };
    reference.lifetime.as_ref().is_some_and(|lifetime| lifetime.ident == "static")
}

fn is_one_of(ty: &Type, names: &[&str]) -> bool {
    last_segment(ty).is_some_and(|last| names.iter().any(|name| last.ident == name))
}

/// Whether it is a `&'static` to text, a primitive, or slices of and references to these.
pub(crate) fn is_static_constant(ty: &Type) -> bool {
    fn is_constant(ty: &Type) -> bool {
        match bare_type(ty) {
            Type::Reference(it) => it.mutability.is_none() && is_constant(&it.elem),
            Type::Slice(slice) => is_constant(&slice.elem),
            _ => is_one_of(ty, &PRIMITIVES) || is_one_of(ty, &["str", "Path"]),
        }
    }
    is_static_reference(ty) && is_constant(ty)
}

/// False only if dropping a `ty` certainly does nothing.
pub(crate) fn may_have_drop(ty: &Type) -> bool {
    match bare_type(ty) {
        Type::Reference(_) | Type::Ptr(_) | Type::FnPtr(_) => false,
        Type::Tuple(tuple) => tuple.elems.iter().any(may_have_drop),
        Type::Array(array) => may_have_drop(&array.elem),
        _ => !is_one_of(ty, &PRIMITIVES),
    }
}

/// The named types in `ty` that borrow, apart from those that a key is known to see through.
pub(crate) fn borrowing_types(ty: &Type) -> Vec<&Type> {
    let inner = match bare_type(ty) {
        Type::Reference(_) if is_static_reference(ty) => Vec::new(),
        Type::Reference(reference) => vec![&*reference.elem],
        Type::Slice(slice) => vec![&*slice.elem],
        Type::Array(array) => vec![&*array.elem],
        Type::Tuple(tuple) => tuple.elems.iter().collect(),
        Type::Path(_) if is_one_of(ty, &["Option", "Vec", "Cow"]) => {
            last_segment(ty).map(type_arguments).unwrap_or_default()
        }
        Type::Path(path)
            if path.qself.is_none() && borrow(ty).is_some() && opaque(ty).is_none() =>
        {
            return vec![ty];
        }
        _ => Vec::new(),
    };
    inner.into_iter().flat_map(borrowing_types).collect()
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
