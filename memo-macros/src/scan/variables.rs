//! Questions about the variables that patterns bind and expressions use.

use proc_macro2::{TokenStream, TokenTree};
use syn::visit_mut::{self, VisitMut};
use syn::{Block, Expr, Ident, Pat};

/// Without the parentheses, or the invisible ones that `macro_rules!` adds.
pub(crate) fn bare_expr(expr: &Expr) -> &Expr {
    match expr {
        Expr::Group(group) => bare_expr(&group.expr),
        Expr::Paren(paren) => bare_expr(&paren.expr),
        _ => expr,
    }
}

/// Collects the names that patterns bind, and takes `mut` off them.
#[derive(Default)]
struct Bindings {
    names: Vec<Ident>,
    keeps_ref: bool,
}

impl VisitMut for Bindings {
    fn visit_pat_ident_mut(&mut self, binding: &mut syn::PatIdent) {
        (binding.mutability, binding.by_ref) = (None, binding.by_ref.filter(|_| self.keeps_ref));
        self.names.push(binding.ident.clone());
        visit_mut::visit_pat_ident_mut(self, binding);
    }
}

impl Bindings {
    fn of(pattern: &Pat, keeps_ref: bool) -> (Vec<Ident>, Pat) {
        let (mut bindings, mut pattern) = (Self { names: Vec::new(), keeps_ref }, pattern.clone());
        bindings.visit_pat_mut(&mut pattern);
        (bindings.names, pattern)
    }
}

/// The names that `pattern` binds, and the pattern without its `mut` and `ref`.
pub(crate) fn bindings(pattern: &Pat) -> (Vec<Ident>, Pat) {
    Bindings::of(pattern, false)
}

/// As [`bindings`], but the pattern still moves just what it did.
pub(crate) fn moving_bindings(pattern: &Pat) -> (Vec<Ident>, Pat) {
    Bindings::of(pattern, true)
}

/// Whether `pattern` binds parts of a value.
pub(crate) fn takes_apart(pattern: &Pat) -> bool {
    !matches!(pattern, Pat::Ident(_)) && !bindings(pattern).0.is_empty()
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
    Variables { bound: bound.names, replace }.visit_expr_mut(&mut expr);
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

/// The first `name` that `expr` does not bind and treats as data, as in `name.len()` or `*name > 0`.
pub(crate) fn find_operand(expr: &Expr, name: &str) -> Option<Ident> {
    struct Operands<'a>(&'a str, bool);
    impl VisitMut for Operands<'_> {
        fn visit_expr_mut(&mut self, expr: &mut Expr) {
            let operands = match &*expr {
                Expr::MethodCall(call) => vec![&call.receiver],
                Expr::Field(field) => vec![&field.base],
                Expr::Index(index) => vec![&index.expr],
                Expr::Unary(unary) => vec![&unary.expr],
                Expr::Binary(binary) => vec![&binary.left, &binary.right],
                _ => Vec::new(),
            };
            let is_it = |it: &Expr| matches!(it, Expr::Path(path) if path.path.is_ident(self.0));
            self.1 |= operands.into_iter().any(|operand| is_it(operand));
            visit_mut::visit_expr_mut(self, expr);
        }
    }
    let mut operands = Operands(name, false);
    operands.visit_expr_mut(&mut expr.clone());
    find_variable(expr, |variable| operands.1 && variable == name)
}

/// Follows a block in the order in which it runs. A name that it binds is its own from then on.
#[derive(Default)]
struct Uses {
    bound: Vec<Ident>,
    used: Vec<Ident>,
}

impl Uses {
    fn note(&mut self, name: &Ident) {
        if !self.bound.contains(name) && !self.used.contains(name) {
            self.used.push(name.clone());
        }
    }

    /// Takes the words that stand between commas, with or without a `&`, for variables.
    fn note_in_macro(&mut self, tokens: TokenStream) {
        let is =
            |token: &TokenTree, c: char| matches!(token, TokenTree::Punct(p) if p.as_char() == c);
        let tokens: Vec<TokenTree> = tokens.into_iter().filter(|token| !is(token, '&')).collect();
        for argument in tokens.split(|token| is(token, ',')) {
            if let [TokenTree::Ident(name)] = argument {
                self.note(name);
            }
        }
    }
}

impl VisitMut for Uses {
    fn visit_expr_mut(&mut self, expr: &mut Expr) {
        match expr {
            Expr::Path(path) => path.path.get_ident().into_iter().for_each(|name| self.note(name)),
            Expr::Field(field) if matches!(*field.base, Expr::Path(_)) => {}
            _ => visit_mut::visit_expr_mut(self, expr),
        }
    }

    fn visit_local_mut(&mut self, local: &mut syn::Local) {
        // Such a pattern may take only a part of the variable, or none.
        let partial = !matches!(local.pat, Pat::Ident(_) | Pat::Type(_));
        let init = local.init.iter_mut();
        for init in init.filter(|init| !(partial && matches!(*init.expr, Expr::Path(_)))) {
            self.visit_local_init_mut(init);
        }
        self.bound.extend(bindings(&local.pat).0);
    }

    fn visit_pat_mut(&mut self, pattern: &mut Pat) {
        self.bound.extend(bindings(pattern).0);
    }

    fn visit_macro_mut(&mut self, call: &mut syn::Macro) {
        self.note_in_macro(call.tokens.clone());
    }

    fn visit_item_mut(&mut self, _: &mut syn::Item) {}
}

/// The variables that an `async move` block plainly captures whole, in the order that it does.
pub(crate) fn used_whole(block: &Block) -> Vec<Ident> {
    let mut uses = Uses::default();
    uses.visit_block_mut(&mut block.clone());
    uses.used
}
