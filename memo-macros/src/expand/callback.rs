//! The call of a function with `callback`.
//!
//! With `cache`, a callback may be queued on another function's run, and that run may end with no
//! result for it. So the expansion also tells the runtime which function this is, and whether the body
//! can be kept to run later.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::{GenericParam, Type, TypeReference};

use super::{Expansion, blame, local};
use crate::parse::{Argument, Opt};
use crate::scan;

/// Whether the type is written `&str`.
fn is_borrowed_text(ty: &Type) -> bool {
    let Type::Reference(TypeReference { lifetime: None, mutability: None, elem, .. }) =
        scan::bare_type(ty)
    else {
        return false;
    };
    matches!(scan::bare_type(elem), Type::Path(path) if path.path.is_ident("str"))
}

impl Expansion<'_> {
    /// The statements that answer the call `look_up`, given a closure that runs the body.
    pub(super) fn call_with_callback(
        &self,
        look_up: &TokenStream,
        done: &Argument,
        body: &TokenStream,
    ) -> TokenStream {
        let (call, done) = (local("call"), self.name_of(done));
        if !self.options.has(Opt::Cache) {
            let call_back = blame(quote!(.call_back), self.value_span());
            return quote!(let #call = #look_up; #call #call_back(#done, #body););
        }
        let mut copies = TokenStream::new();
        let mut keeper = quote!(__memo::CannotKeep);
        if self.may_keep_body() {
            let mut types = Vec::new();
            for argument in self.function.arguments.iter().filter(|each| !self.is_callback(each)) {
                if is_borrowed_text(&argument.ty) {
                    let name = self.name_of(argument);
                    copies.extend(quote!(let #name = #call.copy_on_miss(#name);));
                } else {
                    types.push(argument.ty.to_token_stream());
                }
            }
            keeper = quote!(__memo::arguments::<fn((#(#types,)*))>().keeper());
        }
        let marker = self.marker();
        let function = quote!(({ struct __Function; __Function }, #marker));
        let call_back = blame(quote!(.call_back_in_shared_cache), self.value_span());
        quote!(let #call = #look_up; #copies #call #call_back(#function, #keeper, #done, #body);)
    }

    /// Whether the body gets this argument from a `String`, so that the body can be kept.
    pub(super) fn is_copied_for_callback(&self, argument: &Argument) -> bool {
        is_borrowed_text(&argument.ty) && self.may_keep_body()
    }

    /// Whether the compiler can be asked if the body's arguments are `Send + 'static`. It cannot tell
    /// that of a generic type or of `Self`, and a type that is written as a borrow needs no asking.
    fn may_keep_body(&self) -> bool {
        let is_callback_type = |param: &GenericParam| matches!(param, GenericParam::Type(param) if self.is_callback_type(&param.ident));
        let may_be_owned = |Argument { ty, cfgs, .. }: &Argument| {
            let borrows = scan::borrow(ty).is_some() && !is_borrowed_text(ty);
            cfgs.is_empty() && scan::opaque(ty).is_none() && !borrows
        };
        self.callback().is_some()
            && self.options.has(Opt::Cache)
            && !self.needs_closure()
            && self.function.signature.generics.params.iter().all(is_callback_type)
            && self
                .function
                .arguments
                .iter()
                .all(|each| self.is_callback(each) || may_be_owned(each))
    }
}
