//! Tells each closure that the body returns as an `impl Fn(..)` what that signature is.
//!
//! The compiler does so for a function's own body, but ours has moved to where its type is inferred.

use proc_macro2::TokenStream;
use quote::quote;
use syn::visit_mut::{self, VisitMut};
use syn::{
    Block, Expr, ExprClosure, Item, Label, Lifetime, ParenthesizedGenericArguments, Pat,
    PathArguments, ReturnType, Stmt, TraitBound, Type, TypeParamBound, parse_quote,
};

use super::{Expansion, local};
use crate::parse::{Function, statements};
use crate::scan::{self, bare_type};

impl Expansion<'_> {
    /// `body`, which is untouched unless the function returns an `impl Fn(..)`.
    pub(super) fn typed_closures(&self, body: TokenStream) -> TokenStream {
        let Some(returned) = Returned::by(self.function) else { return body };
        let Some(mut all) = statements(body.clone()) else { return body };
        let mut returns = Jumps { returned, out_of: Target::Function };
        all.iter_mut().for_each(|statement| returns.visit_stmt_mut(statement));
        returned.last_of(&mut all);
        quote!(#(#all)*)
    }
}

/// Finds the closures that an expression may end in.
#[derive(Clone, Copy)]
struct Returned<'a> {
    bound: &'a TraitBound,
    signature: &'a ParenthesizedGenericArguments,
    is_generic: bool,
}

impl<'a> Returned<'a> {
    fn by(function: &'a Function) -> Option<Self> {
        let Type::ImplTrait(opaque) = bare_type(&function.output) else { return None };
        let is_generic = function.is_member() || !function.signature.generics.params.is_empty();
        opaque.bounds.iter().find_map(|bound| {
            let TypeParamBound::Trait(bound) = bound else { return None };
            match &bound.path.segments.last()?.arguments {
                PathArguments::Parenthesized(signature) => {
                    Some(Self { bound, signature, is_generic })
                }
                _ => None,
            }
        })
    }

    fn last_of(self, statements: &mut [Stmt]) {
        if let Some(Stmt::Expr(last, None)) = statements.last_mut() {
            self.result(last);
        }
    }

    fn breaks(self, block: &mut Block, label: &Option<Label>, plain: bool) {
        let out_of = Target::Block { label: label.as_ref().map(|it| &it.name), plain };
        Jumps { returned: self, out_of }.visit_block_mut(block);
    }

    fn result(self, expr: &mut Expr) {
        match expr {
            Expr::Closure(closure) if !self.is_async() => *expr = self.lent(closure),
            Expr::Closure(closure) if self.needs_bound() => *expr = self.bounded(closure),
            Expr::Closure(closure) => self.annotate(closure),
            Expr::Paren(inner) => self.result(&mut inner.expr),
            Expr::Loop(inner) => self.breaks(&mut inner.body, &inner.label, true),
            Expr::Block(inner) => {
                self.breaks(&mut inner.block, &inner.label, false);
                self.last_of(&mut inner.block.stmts);
            }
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

    /// The closure, once it has been lent as a `dyn` of the bound. Unlike a nested function that
    /// repeats the bound, this can name the generics of an `impl`.
    fn lent(self, closure: &ExprClosure) -> Expr {
        let (bound, slot) = (self.bound, local("closure"));
        parse_quote!({
            let mut #slot = __memo::None;
            let _: &mut (dyn #bound) = __memo::lend(#closure, &mut #slot);
            __memo::lent(#slot)
        })
    }

    /// Whether it is one of the `AsyncFn` traits, which cannot be `dyn`.
    fn is_async(self) -> bool {
        let name = self.bound.path.segments.last().map(|last| last.ident.to_string());
        name.is_some_and(|name| name.starts_with("Async"))
    }

    /// An annotation cannot name the lifetimes of a `for<..>`, nor tie the result to a parameter.
    fn needs_bound(self) -> bool {
        self.bound.lifetimes.is_some()
            || matches!(&self.signature.output, ReturnType::Type(_, ty) if scan::borrow(ty).is_some())
    }

    /// The closure, passed through a function that repeats the bound, unless that may be generic.
    fn bounded(self, closure: &ExprClosure) -> Expr {
        let bound = self.bound;
        match self.is_generic {
            true => parse_quote!(#closure),
            false => parse_quote!({
                fn __bounded<__F: #bound>(__closure: __F) -> __F { __closure }
                __bounded(#closure)
            }),
        }
    }

    fn annotate(self, closure: &mut ExprClosure) {
        for (input, given) in closure.inputs.iter_mut().zip(&self.signature.inputs) {
            let ty = &given.ty;
            if !matches!(input, Pat::Type(_)) {
                *input = Pat::Type(parse_quote!(#input: #ty));
            }
        }
    }
}

enum Target<'a> {
    Function,
    /// A loop or a block. A `break` with no label leaves it only if `plain`.
    Block {
        label: Option<&'a Lifetime>,
        plain: bool,
    },
}

/// Finds each `return` or `break` that leaves a target.
struct Jumps<'a> {
    returned: Returned<'a>,
    out_of: Target<'a>,
}

impl VisitMut for Jumps<'_> {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        let value = match (&mut *expr, &self.out_of) {
            // A jump in these is their own.
            (Expr::Closure(_) | Expr::Async(_), _) => return,
            (Expr::Return(jump), Target::Function) => &mut jump.expr,
            (Expr::Break(jump), &Target::Block { label, plain })
                if jump.label.as_ref().map_or(plain, |its| Some(its) == label) =>
            {
                &mut jump.expr
            }
            (Expr::Loop(_), &Target::Block { label, .. }) => {
                let out_of = Target::Block { label, plain: false };
                return visit_mut::visit_expr_mut(&mut Jumps { out_of, ..*self }, expr);
            }
            _ => return visit_mut::visit_expr_mut(self, expr),
        };
        value.iter_mut().for_each(|value| self.returned.result(value));
    }

    fn visit_item_mut(&mut self, _: &mut Item) {}
}
