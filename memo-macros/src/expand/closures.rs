//! Tells each closure that the body returns as an `impl Fn(..)` what that signature is.
//!
//! The compiler does so for a function's own body, but ours has moved to where its type is inferred.

use proc_macro2::TokenStream;
use quote::{ToTokens, format_ident, quote};
use syn::visit_mut::{self, VisitMut};
use syn::{
    Expr, ExprClosure, Generics, Item, ParenthesizedGenericArguments, Pat, PathArguments,
    ReturnType, Stmt, TraitBound, Type, TypeParamBound, parse_quote,
};

use super::Expansion;
use crate::parse::{Function, statements};
use crate::scan::{self, bare_type};

impl Expansion<'_> {
    /// `body`, which is untouched unless the function returns an `impl Fn(..)`.
    pub(super) fn typed_closures(&self, body: TokenStream) -> TokenStream {
        let Some(mut returned) = Returned::by(self.function) else { return body };
        let Some(mut all) = statements(body.clone()) else { return body };
        all.iter_mut().for_each(|statement| returned.visit_stmt_mut(statement));
        returned.last_of(&mut all);
        quote!(#(#all)*)
    }
}

/// Finds the closures that a body returns.
struct Returned<'a> {
    function: &'a Function,
    bound: &'a TraitBound,
    signature: &'a ParenthesizedGenericArguments,
}

impl<'a> Returned<'a> {
    fn by(function: &'a Function) -> Option<Self> {
        let Type::ImplTrait(opaque) = bare_type(&function.output) else { return None };
        opaque.bounds.iter().find_map(|bound| {
            let TypeParamBound::Trait(bound) = bound else { return None };
            match &bound.path.segments.last()?.arguments {
                PathArguments::Parenthesized(signature) => {
                    Some(Self { function, bound, signature })
                }
                _ => None,
            }
        })
    }

    fn last_of(&self, statements: &mut [Stmt]) {
        if let Some(Stmt::Expr(last, None)) = statements.last_mut() {
            self.result(last);
        }
    }

    fn result(&self, expr: &mut Expr) {
        match expr {
            Expr::Closure(closure) if self.needs_bound(closure) => *expr = self.bounded(closure),
            Expr::Closure(closure) => self.annotate(closure),
            Expr::Paren(inner) => self.result(&mut inner.expr),
            Expr::Block(inner) => self.last_of(&mut inner.block.stmts),
            Expr::Unsafe(inner) => self.last_of(&mut inner.block.stmts),
            Expr::Match(choice) => {
                choice.arms.iter_mut().for_each(|arm| self.result(&mut arm.body))
            }
            Expr::If(choice) => {
                self.last_of(&mut choice.then_branch.stmts);
                choice.else_branch.iter_mut().for_each(|(_, other)| self.result(other));
            }
            _ => {}
        }
    }

    fn inputs(&self) -> impl Iterator<Item = &Type> {
        self.signature.inputs.iter().map(|input| &input.ty)
    }

    /// Whether the closure's result may borrow from its parameters, which no annotation can say.
    /// Annotations are the first choice, because only they can name every generic of an `impl`.
    fn needs_bound(&self, closure: &ExprClosure) -> bool {
        let lends = self.inputs().any(|input| scan::borrow(input).is_some());
        let borrows = match &self.signature.output {
            ReturnType::Default => false,
            ReturnType::Type(_, output) => {
                let untyped = closure.inputs.iter().any(|input| !matches!(input, Pat::Type(_)));
                let may_hide_lifetime = untyped && !self.function.is_member()
                    || scan::any_word(output.to_token_stream(), &|word| word == "Cow");
                scan::borrow(output).is_some() || may_hide_lifetime
            }
        };
        let named = scan::any_word(self.signature.to_token_stream(), &scan::is_named_lifetime);
        self.bound.lifetimes.is_some() || lends && borrows && !named
    }

    fn annotate(&self, closure: &mut ExprClosure) {
        for (input, ty) in closure.inputs.iter_mut().zip(self.inputs()) {
            if !matches!(input, Pat::Type(_)) {
                *input = Pat::Type(parse_quote!(#input: #ty));
            }
        }
        let ReturnType::Type(..) = self.signature.output else { return };
        if closure.asyncness.is_none() && matches!(closure.output, ReturnType::Default) {
            let body = &closure.body;
            if !matches!(&**body, Expr::Block(block) if block.label.is_none()) {
                *closure.body = parse_quote!({ #body });
            }
            closure.output = self.signature.output.clone();
        }
    }

    /// The closure, passed through a function that repeats the bound.
    fn bounded(&self, closure: &ExprClosure) -> Expr {
        let generics = &self.function.signature.generics;
        let (mut bound, mut outer) = (self.bound.clone(), Outer { generics, types: Vec::new() });
        outer.visit_trait_bound_mut(&mut bound);
        let (types, names) = (&outer.types, (0..outer.types.len()).map(Outer::name));
        let sized = quote!(?::core::marker::Sized);
        parse_quote!(({
            fn __closure<__F: #bound, #(#names: #sized),*>(__closure: __F) -> __F { __closure }
            __closure::<_, #(#types),*>
        })(#closure))
    }
}

impl VisitMut for Returned<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        match expr {
            // A `return` in these is their own.
            Expr::Closure(_) | Expr::Async(_) => {}
            Expr::Return(early) => early.expr.iter_mut().for_each(|expr| self.result(expr)),
            _ => visit_mut::visit_expr_mut(self, expr),
        }
    }

    fn visit_item_mut(&mut self, _: &mut Item) {}
}

/// Puts a parameter in place of each type that a nested function may not be able to name.
struct Outer<'a> {
    generics: &'a Generics,
    types: Vec<Type>,
}

impl Outer<'_> {
    fn name(index: usize) -> syn::Ident {
        format_ident!("__T{index}")
    }
}

impl VisitMut for Outer<'_> {
    fn visit_type_mut(&mut self, ty: &mut Type) {
        let (types, constants) = (self.generics.type_params(), self.generics.const_params());
        let own: Vec<&syn::Ident> =
            types.map(|it| &it.ident).chain(constants.map(|it| &it.ident)).collect();
        let is_outer = scan::may_use_impl(ty.to_token_stream(), &Generics::default())
            || scan::any_word(ty.to_token_stream(), &|word| own.iter().any(|name| *name == word));
        if is_outer && scan::borrow(ty).is_none() {
            let name = Self::name(self.types.len());
            self.types.push(std::mem::replace(ty, parse_quote!(#name)));
        } else {
            visit_mut::visit_type_mut(self, ty);
        }
    }
}
