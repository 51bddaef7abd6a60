//! The function under the attribute. Its body stays as tokens, so that one that is being typed, or
//! that uses syntax newer than our parser, passes through.

use proc_macro2::{Delimiter, Group, Span, TokenStream, TokenTree};
use quote::ToTokens;
use syn::ext::IdentExt;
use syn::parse::{ParseStream, Parser};
use syn::visit_mut::VisitMut;
use syn::{
    Attribute, Block, Error, Expr, FnArg, GenericArgument, Ident, Pat, PathArguments, ReceiverKind,
    Result, ReturnType, Signature, Token, Type, TypeParamBound, Visibility,
};

use super::{Regroup, statements};
use crate::scan::{self, bare_expr, bare_type, last_segment, type_arguments};

#[derive(Clone)]
pub(crate) struct Function {
    /// The outer ones, and those at the top of the body.
    pub(crate) attributes: Vec<Attribute>,
    pub(crate) inner_attributes: Vec<Attribute>,
    pub(crate) visibility: Visibility,
    pub(crate) signature: Signature,
    pub(crate) arguments: Vec<Argument>,
    pub(crate) body: Group,
    pub(crate) returns: Returns,
    /// What a call gives in the end: for a function that returns a future, the future's output.
    pub(crate) output: Type,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Returns {
    /// Its output, whether or not it is `async`.
    Output,
    /// `impl Future`.
    Future,
    /// `Pin<Box<dyn Future>>`, as `#[async_trait]` writes.
    BoxedFuture,
}

#[derive(Clone)]
pub(crate) struct Argument {
    /// The user's own name for it, if it has a plain one, and otherwise ours.
    pub(crate) name: Ident,
    /// The pattern, if it is more than a name.
    pub(crate) pattern: Option<Pat>,
    pub(crate) ty: Type,
    pub(crate) cfgs: Vec<Attribute>,
}

impl Argument {
    pub(crate) fn is(&self, name: &Ident) -> bool {
        self.pattern.is_none() && self.name.unraw() == name.unraw()
    }

    /// Whether `name` is this argument, or a variable of its pattern.
    pub(crate) fn binds(&self, name: &Ident) -> bool {
        self.names().iter().any(|own| own.unraw() == name.unraw())
    }

    /// The variables that it gives the body.
    pub(crate) fn names(&self) -> Vec<Ident> {
        self.pattern.as_ref().map_or_else(|| vec![self.name.clone()], |it| scan::bindings(it).0)
    }

    pub(crate) fn is_self(&self) -> bool {
        self.name == "self"
    }

    fn of(input: &FnArg, position: usize) -> Self {
        let (name, pattern, ty, attributes) = match input {
            FnArg::Receiver(receiver) => {
                let ty = match &receiver.kind {
                    ReceiverKind::Reference(and, lifetime, mutability) => {
                        syn::parse_quote!(#and #lifetime #mutability Self)
                    }
                    ReceiverKind::Typed(_, ty) => (**ty).clone(),
                    _ => syn::parse_quote!(Self),
                };
                (Ident::from(receiver.self_token), None, ty, &receiver.attrs)
            }
            FnArg::Typed(typed) => match &*typed.pat {
                Pat::Ident(plain) if plain.by_ref.is_none() && plain.subpat.is_none() => {
                    (plain.ident.clone(), None, (*typed.ty).clone(), &typed.attrs)
                }
                pattern => {
                    let span = Span::mixed_site().located_at(scan::first_span(pattern));
                    (
                        Ident::new(&format!("arg{position}"), span),
                        Some(pattern.clone()),
                        (*typed.ty).clone(),
                        &typed.attrs,
                    )
                }
            },
        };
        let cfgs = attributes
            .iter()
            .filter(|attribute| attribute.path().is_ident("cfg"))
            .cloned()
            .collect();
        Self { name, pattern, ty, cfgs }
    }
}

impl Function {
    pub(crate) fn parse(item: TokenStream) -> Result<Self> {
        Self::parse_stream.parse2(item)
    }

    fn parse_stream(input: ParseStream<'_>) -> Result<Self> {
        let attributes = Attribute::parse_outer(input)?;
        let visibility = input.parse()?;
        let not_a_function =
            input.error("`#[memoize]` applies only to functions; put it on a `fn`");
        let mut signature: Signature = input.parse().map_err(|_| not_a_function)?;
        Regroup.visit_signature_mut(&mut signature);
        if input.peek(Token![;]) {
            let message =
                "this function has no body to memoize; put `#[memoize]` on its implementations";
            return Err(Error::new(signature.ident.span(), message));
        }
        let TokenTree::Group(mut block) = input.parse()? else {
            return Err(Error::new(signature.ident.span(), "expected a body; write one in braces"));
        };
        // A `$body:block` of `macro_rules!` comes in an invisible group.
        while let (Delimiter::None, Some(TokenTree::Group(inner))) =
            (block.delimiter(), block.stream().into_iter().next())
        {
            block = inner;
        }
        let (inner_attributes, statements) = split_body(block.stream())?;
        let mut body = Group::new(Delimiter::Brace, statements);
        body.set_span(block.span());

        let arguments =
            signature.inputs.iter().zip(0..).map(|(input, at)| Argument::of(input, at)).collect();
        let written = match &signature.output {
            ReturnType::Type(_, ty) => (**ty).clone(),
            ReturnType::Default => syn::parse_quote!(()),
        };
        let future = future_of(&written).filter(|_| signature.asyncness.is_none());
        let (returns, output) =
            future.map_or((Returns::Output, written.clone()), |(kind, ty)| (kind, ty.clone()));
        Ok(Self {
            attributes,
            inner_attributes,
            visibility,
            signature,
            arguments,
            body,
            returns,
            output,
        })
    }

    pub(crate) fn is_async(&self) -> bool {
        self.signature.asyncness.is_some() || self.returns != Returns::Output
    }

    /// The `async` block, boxed or not, of a function that does nothing but return one.
    pub(crate) fn lone_async_block(&self) -> Option<Block> {
        let body = (self.returns != Returns::Output).then(|| self.body.stream())?;
        let mut body: Expr = syn::parse2(body).ok()?;
        Regroup.visit_expr_mut(&mut body);
        let inner = match bare_expr(&body) {
            Expr::MethodCall(call) if call.method == "boxed" || call.method == "boxed_local" => {
                &call.receiver
            }
            Expr::Call(call) if call.func.to_token_stream().to_string().ends_with("Box :: pin") => {
                call.args.first()?
            }
            body => body,
        };
        if let Expr::Async(inner) = bare_expr(inner) { Some(inner.block.clone()) } else { None }
    }

    pub(crate) fn receiver(&self) -> Option<&Argument> {
        self.arguments.first().filter(|first| first.is_self())
    }

    /// Whether it has a `self` that can be passed on only once.
    pub(crate) fn moves_self(&self) -> bool {
        self.receiver()
            .is_some_and(|it| scan::may_have_drop(&it.ty) || scan::is_mutable_reference(&it.ty))
    }

    /// The same function with `self` as an ordinary argument of this name, which can be bound anew.
    pub(crate) fn with_self_as(&self, name: &Ident) -> Self {
        let mut this = self.clone();
        if let Some(FnArg::Receiver(receiver)) = self.signature.inputs.first() {
            let (attributes, mutable, ty) =
                (&receiver.attrs, receiver.mutability, &self.arguments[0].ty);
            this.signature.inputs[0] = syn::parse_quote!(#(#attributes)* #mutable #name: #ty);
            this.arguments[0].name = name.clone();
            this.body = Group::new(Delimiter::Brace, scan::rename_self(self.body.stream(), name));
            this.body.set_span(self.body.span());
        }
        this
    }

    /// Whether its signature shows that it is inside an `impl` or a trait.
    pub(crate) fn is_member(&self) -> bool {
        let signature = self.signature.to_token_stream();
        self.arguments.iter().any(Argument::is_self)
            || scan::any_word(signature, &|word| word == "Self")
    }

    pub(crate) fn argument(&self, name: &Ident) -> Option<&Argument> {
        self.arguments.iter().find(|argument| argument.is(name))
    }

    /// What the callback `done` is given, if its type or bounds say so.
    pub(crate) fn callback_input(&self, done: &Ident) -> Option<Type> {
        let (ty, generics) = (&self.argument(done)?.ty, &self.signature.generics);
        let clause = &generics.where_clause;
        scan::callback_input(quote::quote!(#ty #generics #clause))
    }

    /// The `T` of an output written `Result<T, E>` whose `E` borrows. Such an error is not stored,
    /// so it does no harm.
    pub(crate) fn ok_beside_borrowed_error(&self) -> Option<&Type> {
        let result = last_segment(&self.output).filter(|segment| segment.ident == "Result")?;
        let [ok, error] = type_arguments(result)[..] else { return None };
        scan::borrow(error).map(|_| ok)
    }
}

/// The attributes at the top of a body, and the rest: whole if it can be, for [`Regroup`]'s reason.
fn split_body(body: TokenStream) -> Result<(Vec<Attribute>, TokenStream)> {
    let split = |input: ParseStream<'_>| Ok((Attribute::parse_inner(input)?, input.parse()?));
    let (attributes, rest): (Vec<Attribute>, TokenStream) = split.parse2(body.clone())?;
    if attributes.is_empty() {
        return Ok((attributes, body));
    }
    let is_fragment = |token: TokenTree| matches!(token, TokenTree::Group(it) if it.delimiter() == Delimiter::None);
    let regrouped = rest.clone().into_iter().any(is_fragment).then(|| statements(rest.clone()));
    Ok((attributes, regrouped.flatten().map_or(rest, |all| quote::quote!(#(#all)*))))
}

/// Recognises the usual ways to write a future's type, and finds its output.
fn future_of(ty: &Type) -> Option<(Returns, &Type)> {
    if let Type::ImplTrait(opaque) = bare_type(ty) {
        return Some((Returns::Future, opaque.bounds.iter().find_map(future_output)?));
    }
    let outer = last_segment(ty)?;
    let inner = *type_arguments(outer).last()?;
    if outer.ident == "BoxFuture" || outer.ident == "LocalBoxFuture" {
        return Some((Returns::BoxedFuture, inner));
    }
    let boxed = last_segment(inner).filter(|boxed| outer.ident == "Pin" && boxed.ident == "Box")?;
    let Type::TraitObject(object) = bare_type(type_arguments(boxed).first()?) else { return None };
    Some((Returns::BoxedFuture, object.bounds.iter().find_map(future_output)?))
}

fn future_output(bound: &TypeParamBound) -> Option<&Type> {
    let TypeParamBound::Trait(bound) = bound else { return None };
    let future = bound.path.segments.last().filter(|segment| segment.ident == "Future")?;
    let PathArguments::AngleBracketed(list) = &future.arguments else { return None };
    list.args.iter().find_map(|argument| match argument {
        GenericArgument::AssocType(output) if output.ident == "Output" => Some(&output.ty),
        _ => None,
    })
}
