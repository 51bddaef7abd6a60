//! The list between the attribute's parentheses.

use std::time::Duration;

use proc_macro2::{TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::punctuated::Punctuated;
use syn::visit_mut::VisitMut;
use syn::{Error, Expr, ExprClosure, ExprLit, ExprUnary, Ident, Lit, Path, Result, Token, UnOp};

use super::names::{self, Known, Opt, Takes, When};
use super::{Argument, Function, Regroup, duration, foreign};
use crate::scan::{bare_expr, find_variable};

pub(crate) enum Value {
    Flag,
    Expression(Expr),
    /// Written as a literal, and so checked already.
    Duration(Duration),
    /// An expression that gives a `Duration` or seconds.
    Time(Expr),
    /// A variant of `Policy`.
    Policy(Ident),
    List(Vec<Expr>),
    Names(Vec<Ident>),
    Path(Path),
}

/// One option as the user wrote it.
pub(crate) struct Setting {
    pub(crate) option: Opt,
    /// The option's name, with the span at which errors point.
    pub(crate) name: Ident,
    pub(crate) when: When,
    pub(crate) value: Value,
}

impl Setting {
    pub(crate) fn expressions(&self) -> &[Expr] {
        match &self.value {
            Value::Expression(expr) | Value::Time(expr) => std::slice::from_ref(expr),
            Value::List(list) => list,
            _ => &[],
        }
    }
}

/// In the order written, each name at most once.
#[derive(Default)]
pub(crate) struct Options(pub(crate) Vec<Setting>);

impl Options {
    /// Returns the options that are in order, and an error for each that is not.
    pub(crate) fn parse(tokens: TokenStream) -> (Self, Vec<Error>) {
        let (mut options, mut errors) = (Self::default(), Vec::new());
        let all = |input: ParseStream<'_>| {
            while !input.is_empty() {
                if let Err(error) = options.parse_one(input) {
                    errors.push(error);
                    skip_to_next(input)?;
                }
            }
            Ok(())
        };
        let unread = all.parse2(tokens).err();
        if errors.is_empty() {
            // syn reports what is left over inside brackets only at the very end.
            errors.extend(unread.map(|error| {
                Error::new(error.span(), format!("{error}; write each value as one expression"))
            }));
        }
        (options, errors)
    }

    fn parse_one(&mut self, input: ParseStream<'_>) -> Result<()> {
        let expected = |error: Error| {
            Error::new(error.span(), "expected an option; write one like `ttl = \"30s\"`")
        };
        let name = Ident::parse_any(input).map_err(expected)?;
        let known = names::look_up(&name.to_string())
            .map_err(|message| Error::new(name.span(), message))?;
        if self.has(known.option) {
            return Err(Error::new(name.span(), format!("`{name}` is given twice; remove one")));
        }
        let value = parse_value(input, &name, known)?;
        if !input.is_empty() && input.parse::<Token![,]>().is_err() {
            return Err(input
                .error(format!("unexpected text after `{name}`; separate options with commas")));
        }
        self.0.push(Setting { option: known.option, name, when: known.when, value });
        Ok(())
    }

    pub(crate) fn get(&self, option: Opt) -> Option<&Setting> {
        self.0.iter().find(|setting| setting.option == option)
    }

    pub(crate) fn has(&self, option: Opt) -> bool {
        self.get(option).is_some()
    }

    pub(crate) fn has_any(&self, options: &[Opt]) -> bool {
        options.iter().any(|&option| self.has(option))
    }

    pub(crate) fn expression(&self, option: Opt) -> Option<&Expr> {
        self.get(option)?.expressions().first()
    }

    pub(crate) fn names(&self, option: Opt) -> &[Ident] {
        match self.get(option) {
            Some(Setting { value: Value::Names(names), .. }) => names,
            _ => &[],
        }
    }

    /// Whether `skip` or `callback` takes `argument` out of the key and the handle's signatures.
    pub(crate) fn leaves_out(&self, argument: &Argument) -> bool {
        self.names(Opt::Skip).iter().chain(self.names(Opt::Callback)).any(|name| argument.is(name))
    }

    /// Makes a `ttl` that uses an argument of `function` a per-call option.
    pub(crate) fn detect_per_call_ttl(&mut self, function: &Function) {
        let is_argument = |name: &Ident| function.arguments.iter().any(|each| each.binds(name));
        for setting in self.0.iter_mut().filter(|setting| setting.option == Opt::Ttl) {
            if setting.expressions().iter().any(|expr| find_variable(expr, is_argument).is_some()) {
                setting.when = When::PerCall;
            }
        }
    }

    /// The expression of `ttl`, if it uses an argument.
    pub(crate) fn per_call_ttl(&self) -> Option<&Expr> {
        self.get(Opt::Ttl).filter(|ttl| ttl.when == When::PerCall)?.expressions().first()
    }

    /// Which of `background` and `background_local` is given, if either is.
    pub(crate) fn background(&self) -> Option<Opt> {
        [Opt::Background, Opt::BackgroundLocal].into_iter().find(|&option| self.has(option))
    }

    /// Whether `weight` is a closure that takes the key too.
    pub(crate) fn weighs_key(&self) -> bool {
        let weight = self.expression(Opt::Weight).map(bare_expr);
        matches!(weight, Some(Expr::Closure(closure)) if closure.inputs.len() == 2)
    }

    /// Leaves only what a handle's signatures depend on, and a key that cannot fail.
    pub(crate) fn keep_only_signatures(&mut self) {
        let kept =
            [Opt::Handle, Opt::Skip, Opt::CacheErrors, Opt::Local, Opt::Callback, Opt::Crate];
        self.0.retain(|setting| kept.contains(&setting.option));
        let (name, value) = (syn::parse_quote!(key), Value::Expression(syn::parse_quote!(())));
        self.0.push(Setting { option: Opt::Key, name, when: When::PerCall, value });
    }
}

/// Skips the rest of a faulty option. A comma may belong to a closure or to generics, so it ends the
/// option only if a name with an `=` or a list follows.
fn skip_to_next(input: ParseStream<'_>) -> Result<()> {
    while !input.is_empty() {
        // A closure's parameters may have the names of options.
        if input.peek(Token![|]) && input.fork().parse::<ExprClosure>().is_ok() {
            input.parse::<ExprClosure>()?;
            continue;
        }
        let comma = matches!(input.parse()?, TokenTree::Punct(punct) if punct.as_char() == ',');
        let next = Ident::parse_any(&input.fork()).map(|name| name.to_string());
        let known =
            next.is_ok_and(|name| names::look_up(&name).is_ok() || foreign::is_option(&name));
        if comma
            && (known || input.peek(Ident::peek_any) && input.peek2(Token![=]))
            && !input.peek2(Token![|])
        {
            break;
        }
    }
    Ok(())
}

fn parse_value(input: ParseStream<'_>, name: &Ident, known: &Known) -> Result<Value> {
    let usage = |problem: &str| {
        Error::new(name.span(), format!("`{name}` {problem}; write `{}`", known.example))
    };
    let ends = |input: ParseStream<'_>| input.is_empty() || input.peek(Token![,]);
    match known.takes {
        Takes::Nothing | Takes::OptionalName if ends(input) => return Ok(Value::Flag),
        Takes::Nothing => return Err(usage("takes no value")),
        Takes::Arguments => {
            let list = |input: ParseStream<'_>| {
                Punctuated::<Ident, Token![,]>::parse_terminated_with(input, Ident::parse_any)
            };
            let group = input.fork().parse::<proc_macro2::Group>().ok();
            let names = group.and_then(|group| list.parse2(group.stream()).ok());
            let names = names.ok_or_else(|| usage("takes names of arguments, in parentheses"))?;
            input.parse::<TokenTree>()?;
            return Ok(Value::Names(names.into_iter().collect()));
        }
        _ if input.parse::<Token![=]>().is_err() || ends(input) => {
            return Err(usage("needs `=` and a value"));
        }
        Takes::Path => {
            let importable = |path: &Path| path.segments.iter().all(|each| each.ident != "Self");
            let path = Path::parse_mod_style(input).ok().filter(importable);
            return path.map(Value::Path).ok_or_else(|| usage("takes a path"));
        }
        _ => {}
    }
    let mut expr: Expr = input.parse().map_err(|error| {
        Error::new(
            error.span(),
            format!("`{name}` takes an expression ({error}); write `{}`", known.example),
        )
    })?;
    Regroup.visit_expr_mut(&mut expr);
    interpret(expr, known).map_err(|(expr, message)| Error::new_spanned(expr, message))
}

/// On failure, returns the expression with the problem and the fix.
fn interpret(expr: Expr, known: &Known) -> std::result::Result<Value, (Box<Expr>, String)> {
    let Known { option, name, takes, example, .. } = *known;
    let word = if let Expr::Path(path) = bare_expr(&expr) { path.path.get_ident() } else { None };
    let value = match (takes, bare_expr(&expr), word) {
        (Takes::Duration | Takes::Count, Expr::Unary(ExprUnary { op: UnOp::Neg(_), .. }), _) => {
            Err(format!("`{name}` cannot be negative; write zero or more"))
        }
        (Takes::Duration, Expr::Lit(ExprLit { lit: Lit::Str(code), .. }), _)
            if code.value().contains("Duration::") =>
        {
            Err(format!("`{name}` takes an expression, not code in a string; remove the quotes"))
        }
        (Takes::Duration, Expr::Lit(ExprLit { lit, .. }), _) => {
            literal_duration(lit).map(Value::Duration)
        }
        (_, Expr::Closure(_), _) if !example.contains('|') => Err(match option {
            Opt::Ttl => "`ttl` takes a duration, not a closure; write `expires = |v| ..`".into(),
            _ => format!("`{name}` does not take a closure; write `{example}`"),
        }),
        (_, Expr::Lit(ExprLit { lit: Lit::Bool(_), .. }), _) if example.contains('|') => {
            Err(format!("`{name}` takes a closure; write `{example}`"))
        }
        (Takes::Duration, ..) => Ok(Value::Time(expr.clone())),
        (Takes::Policy, _, Some(word)) if word.to_string().contains(char::is_lowercase) => {
            let variant = [("adaptive", "Adaptive"), ("lru", "Lru"), ("cost", "Cost")];
            let variant = variant.iter().find(|variant| word == variant.0);
            let unknown = || format!("unknown policy `{word}`; write `adaptive`, `lru` or `cost`");
            variant
                .map(|variant| Value::Policy(Ident::new(variant.1, word.span())))
                .ok_or_else(unknown)
        }
        (Takes::List, Expr::Array(list), _) => {
            Ok(Value::List(list.elems.iter().cloned().collect()))
        }
        (Takes::List, ..) => Err(format!("`{name}` takes a list in brackets; write `{example}`")),
        // `self`, `Self`, `super` and `crate` are paths of one word, and no names.
        (Takes::Argument | Takes::OptionalName, _, Some(word))
            if syn::parse2::<Ident>(word.to_token_stream()).is_ok() =>
        {
            Ok(Value::Names(vec![word.clone()]))
        }
        (Takes::Argument | Takes::OptionalName, ..) => {
            Err(format!("`{name}` takes a plain name; write `{example}`"))
        }
        // Code in a string would make `key` a constant, and every call would get the same answer.
        (_, Expr::Lit(ExprLit { lit: Lit::Str(_), .. }), _)
            if !matches!(option, Opt::Name | Opt::Version) =>
        {
            Err(format!("`{name}` takes an expression, not a string; write `{example}`"))
        }
        _ => Ok(Value::Expression(expr.clone())),
    };
    value.map_err(|message| (Box::new(expr), message))
}

fn literal_duration(literal: &Lit) -> std::result::Result<Duration, String> {
    match literal {
        Lit::Str(text) => duration::parse(&text.value()),
        Lit::Int(int)
            if matches!(
                int.suffix(),
                "" | "u8" | "u16" | "u32" | "u64" | "usize" | "i32" | "i64"
            ) =>
        {
            duration::parse(&format!("{}s", int.base10_digits()))
        }
        Lit::Int(int) if duration::parse(&int.to_string()).is_ok() => {
            Err(format!("a duration with a unit goes in quotes; write \"{int}\""))
        }
        _ => Err(
            "this is not a duration; write whole seconds, or a string like \"250ms\" or \"1h 30m\""
                .into(),
        ),
    }
}
