//! A call under `batch`, which looks up each id and runs the body for the missing ones.

use proc_macro2::TokenStream;
use quote::{ToTokens, quote};
use syn::Type;

use super::look_up::Caller;
use super::{Expansion, blame, label, local};
use crate::parse::{Argument, Opt};
use crate::scan::{self, bare_type};

impl Expansion<'_> {
    /// The type of the ids, if `argument` is their list.
    pub(super) fn id_type<'a>(&self, argument: &'a Argument) -> Option<&'a Type> {
        let is_list = self.options.names(Opt::Batch).iter().any(|name| argument.is(name));
        scan::element(&argument.ty).filter(|_| is_list)
    }

    /// The list of ids. Inside a look-up, its name stands for a reference to one of them.
    pub(super) fn ids(&self) -> Option<&Argument> {
        self.function.argument(self.options.names(Opt::Batch).first()?)
    }

    /// The body as a closure, which takes `self` under another name if each run needs its own.
    pub(super) fn batch_closure(&self) -> TokenStream {
        match self.function.moves_self() {
            true => self.of(&self.function.with_self_as(&local("self"))).closure(),
            false => self.closure(),
        }
    }

    /// An expression for what the call returns. `body` is made anew for each run.
    pub(super) fn call_in_batches(
        &self,
        site: &TokenStream,
        caller: Caller<'_>,
        body: &TokenStream,
    ) -> TokenStream {
        let (batch, forced, hit, answer) = (local("batch"), local("all"), local("hit"), label());
        let list = self.ids().expect("the checks have passed");
        let (ids, returns) = (self.name_of(list), self.returns());
        let refresh = self.refresh(caller);
        let caller = if refresh.is_some() { Caller::Forcing(&forced) } else { Caller::Plain };
        let bindings = self.bindings();
        let refresh = refresh.map(|refresh| quote!(let #forced = { #bindings #refresh };));
        let (outcome, id) = (self.whole_outcome(&returns), self.key_of_argument(list));
        // An id alone is hashed, whichever cache its entry is in.
        let compare = local("compare");
        let id = quote!({ let #compare = __memo::ByHash; #id });
        let each = self.look_up_in_memory(site, &returns, caller);
        let look_up = blame(quote!(__memo::Batch::look_up), self.value_span());
        let list = blame(quote!(__memo::Ids::new(&#ids[..], |#ids| #id)), self.value_span());
        let error_options = self.error_options();
        let look_up = quote!(#look_up(#outcome, #list, |#ids| #each) #error_options);
        let look_up = self.stored(look_up, &returns);
        let (next, run) = (self.call_and_wait(&quote!(#batch.next)), self.run(&batch, body));
        let scope = local("scope");
        let arguments = self.function.arguments.iter().map(|each| self.for_one_run(each));
        quote!(#answer: {
            #refresh
            let mut #batch = #look_up;
            loop {
                if let __memo::Some(#hit) = #next {
                    break #answer #hit;
                }
                let #scope = #batch.enter_run();
                #(#arguments)*
                #scope.leave();
                if let __memo::Some(#hit) = #run {
                    break #answer #hit;
                }
            }
        })
    }

    /// A statement that hides an argument behind what one run of the body gets for it.
    ///
    /// The batch holds claims by then, so the value must be made and dropped inside the run. An
    /// owned value moves into the body. A slice only borrows its ids, so the run's scope keeps
    /// them.
    fn for_one_run(&self, argument: &Argument) -> TokenStream {
        let (cfgs, name, batch) = (&argument.cfgs, self.name_of(argument), local("batch"));
        let value = match bare_type(&argument.ty) {
            Type::Reference(_) if self.id_type(argument).is_some() => {
                let scope = local("scope");
                quote!(&#scope.keep(#batch.missing(#name))[..])
            }
            _ if self.id_type(argument).is_some() => quote!(#batch.missing(&#name)),
            ty if scan::is_mutable_reference(ty) => quote!(&mut *#name),
            ty if scan::may_have_drop(ty) && self.reaches_body(argument) => {
                let lent = blame(quote!(&#name), name.span());
                quote!(__memo::again(#lent))
            }
            _ => return TokenStream::new(),
        };
        let name = if argument.is_self() { local("self") } else { name }.into_token_stream();
        quote!(#(#cfgs)* let #name = #value;)
    }
}
