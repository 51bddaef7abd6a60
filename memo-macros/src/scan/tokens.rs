//! Questions about tokens, which need not parse.

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::{Generics, Ident};

pub(crate) fn first_span(node: &impl ToTokens) -> Span {
    node.to_token_stream().into_iter().next().map_or_else(Span::call_site, |token| token.span())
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

/// Whether `tokens` may use the variable `name`, perhaps inside a format string.
pub(crate) fn mentions(tokens: TokenStream, name: &Ident) -> bool {
    let text = tokens.to_string();
    text.split(|c: char| !c.is_alphanumeric() && c != '_' && c != '#').any(|word| name == word)
}

/// Whether the body of a function certainly uses the `Self` of an enclosing `impl` or trait.
pub(crate) fn uses_outer_self(body: TokenStream) -> bool {
    fn outside_macros(tokens: TokenStream) -> bool {
        let mut bang = false;
        tokens.into_iter().any(|token| {
            let is_bang = matches!(&token, TokenTree::Punct(punct) if punct.as_char() == '!');
            match (token, std::mem::replace(&mut bang, is_bang)) {
                (TokenTree::Group(group), false) => outside_macros(group.stream()),
                (TokenTree::Ident(word), _) => word == "Self",
                _ => false,
            }
        })
    }
    let own = ["impl", "trait", "struct", "enum", "union", "macro_rules"];
    !any_word(body.clone(), &|word| own.contains(&word)) && outside_macros(body)
}
