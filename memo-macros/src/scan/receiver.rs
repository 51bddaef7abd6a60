//! The uses of `self` in a method's body.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use syn::Ident;

fn is_punct(token: Option<&TokenTree>, wanted: char) -> bool {
    matches!(token, Some(TokenTree::Punct(punct)) if punct.as_char() == wanted)
}

/// `tokens`, with each one that is not a group passed through `map`, along with whether it is in a
/// macro call and what follows it. Imports and nested functions have a `self` of their own.
fn map_own(
    tokens: TokenStream,
    in_macro: bool,
    map: &mut impl FnMut(&TokenTree, bool, &[TokenTree]) -> TokenTree,
) -> TokenStream {
    let tokens: Vec<TokenTree> = tokens.into_iter().collect();
    let mut in_item = false;
    let each = tokens.iter().enumerate().map(|(at, token)| {
        let (before, after) = (tokens[..at].last(), &tokens[at + 1..]);
        let named = matches!(after.first(), Some(TokenTree::Ident(_)));
        in_item |=
            matches!(token, TokenTree::Ident(word) if named && (word == "fn" || word == "use"));
        match token {
            _ if in_item => {
                let body =
                    matches!(token, TokenTree::Group(it) if it.delimiter() == Delimiter::Brace);
                in_item = !body && !is_punct(Some(token), ';');
                token.clone()
            }
            TokenTree::Group(group) => {
                let inner = map_own(group.stream(), in_macro || is_punct(before, '!'), map);
                let mut new = Group::new(group.delimiter(), inner);
                new.set_span(group.span());
                new.into()
            }
            _ => map(token, in_macro, after),
        }
    });
    each.collect()
}

/// `body`, with `name` for the variable `self`.
pub(crate) fn rename_self(body: TokenStream, name: &Ident) -> TokenStream {
    map_own(body, false, &mut |token, _, after| match token {
        TokenTree::Ident(word) if word == "self" && !is_punct(after.first(), ':') => {
            Ident::new(&name.to_string(), name.span().located_at(word.span())).into()
        }
        _ => token.clone(),
    })
}

/// The first format string that captures `self`, where it cannot be renamed.
pub(crate) fn formats_self(body: TokenStream) -> Option<Span> {
    let mut found = None;
    map_own(body, false, &mut |token, in_macro, _| {
        if let (TokenTree::Literal(literal), true) = (token, in_macro) {
            let text = literal.to_string().replace("{{", "");
            let captures = text.contains("{self}") || text.contains("{self:");
            found = found.or(captures.then(|| literal.span()));
        }
        token.clone()
    });
    found
}
