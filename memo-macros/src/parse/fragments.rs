//! Keeps what `macro_rules!` has substituted in one piece.
//!
//! A fragment such as `$sum` comes in an invisible group. The compiler honours that only in a stream
//! of tokens that we pass on whole. In one that we take apart, `$sum * 2` would become `1 + 1 * 2`.

use proc_macro2::TokenStream;
use syn::parse::Parser;
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, ExprParen, Stmt, Type};

/// The inside of a block, parsed so that it can be written out again.
pub(crate) fn statements(tokens: TokenStream) -> Option<Vec<Stmt>> {
    let mut statements = Block::parse_within.parse2(tokens).ok()?;
    statements.iter_mut().for_each(|statement| Regroup.visit_stmt_mut(statement));
    Some(statements)
}

/// Gives parsed syntax real parentheses wherever an invisible group may matter.
pub(crate) struct Regroup;

impl VisitMut for Regroup {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        visit_mut::visit_expr_mut(self, expr);
        let Expr::Group(group) = expr else { return };
        let (attrs, inner) = (group.attrs.clone(), group.expr.clone());
        // syn prints the parentheses that precedence calls for, and those alone.
        *expr = match attrs[..] {
            [] => *inner,
            _ => Expr::Paren(ExprParen { attrs, paren_token: Default::default(), expr: inner }),
        };
    }

    fn visit_type_mut(&mut self, ty: &mut Type) {
        visit_mut::visit_type_mut(self, ty);
        let Type::Group(group) = ty else { return };
        let bounds = match &*group.elem {
            Type::TraitObject(object) => object.bounds.len(),
            Type::ImplTrait(opaque) => opaque.bounds.len(),
            _ => 0,
        };
        if bounds > 1 {
            let elem = &group.elem;
            *ty = syn::parse_quote!((#elem));
        }
    }
}
