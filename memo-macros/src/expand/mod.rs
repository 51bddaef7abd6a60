//! Writes the memoized function. The checks have passed, so nothing here can fail.

mod arguments;
mod background;
mod batch;
mod body;
mod callback;
mod closures;
mod handle;
mod key;
mod look_up;
mod platform;
mod warnings;

use proc_macro2::{Span, TokenStream, TokenTree};
use quote::{ToTokens, quote};
use syn::ext::IdentExt;
use syn::{Block, FnArg, Ident, Lifetime, Signature};

use self::look_up::Caller;
use crate::parse::{Argument, Function, Opt, Options, Setting, Value};

/// One use of the attribute.
struct Expansion<'a> {
    options: &'a Options,
    function: &'a Function,
    /// The path of `memo_runtime`.
    runtime: TokenStream,
    /// See [`Function::lone_async_block`].
    async_block: Option<Block>,
}

pub(crate) fn expand(options: &Options, function: &Function) -> TokenStream {
    let runtime = match options.get(Opt::Crate) {
        Some(Setting { value: Value::Path(path), .. }) => path.to_token_stream(),
        _ => quote!(::memo_runtime),
    };
    let expansion =
        Expansion { options, function, runtime, async_block: function.lone_async_block() };
    if options.has(Opt::Handle) { expansion.with_handle() } else { expansion.alone() }
}

/// A variable that the user's code cannot see. Its underscores keep it clear of the user's constants,
/// from which hygiene does not protect it.
fn local(name: &str) -> Ident {
    Ident::new(&format!("__{name}"), Span::mixed_site())
}

/// Names a block that the user's code cannot leave.
fn label() -> Lifetime {
    Lifetime::new("'__answer", Span::mixed_site())
}

/// Makes errors in `tokens` point at `place`, while lints still see them as a macro's.
fn blame(tokens: TokenStream, place: Span) -> TokenStream {
    let move_one = |mut token: TokenTree| {
        token.set_span(token.span().located_at(place));
        token
    };
    tokens.into_iter().map(move_one).collect()
}

impl Expansion<'_> {
    /// The same options on another function.
    fn of<'a>(&'a self, function: &'a Function) -> Expansion<'a> {
        let (options, runtime) = (self.options, self.runtime.clone());
        Expansion { options, function, runtime, async_block: function.lone_async_block() }
    }

    fn awaited(&self) -> Option<TokenStream> {
        self.function.is_async().then(|| quote!(.await))
    }

    fn wait_mode(&self) -> TokenStream {
        if self.function.is_async() {
            quote!(__memo::WaitMode::Async)
        } else {
            quote!(__memo::WaitMode::Blocking)
        }
    }

    /// Calls a `method` that takes a `WaitMode`, and waits for it as the function does.
    fn call_and_wait(&self, method: &TokenStream) -> TokenStream {
        let wait_mode = self.wait_mode();
        self.wait_for(&quote!(#method(#wait_mode)))
    }

    /// Waits for a `future` that has been given the function's wait mode.
    fn wait_for(&self, future: &TokenStream) -> TokenStream {
        match self.function.is_async() {
            true => quote!(#future.await),
            false => quote!(__memo::block_on(#future)),
        }
    }

    /// Has `call` run the closure `body`, if it needs to.
    fn run(&self, call: &Ident, body: &TokenStream) -> TokenStream {
        match self.function.is_async() {
            true => quote!(#call.run_async(#body).await),
            false => quote!(#call.run(#body)),
        }
    }

    fn import(&self) -> TokenStream {
        let runtime = &self.runtime;
        quote!(use #runtime::__private as __memo;)
    }

    fn site(&self) -> TokenStream {
        let (site_type, name) =
            (self.site_type(), format!("::{}", self.function.signature.ident.unraw()));
        let checks = self.platform_checks();
        quote! {
            #checks
            static __CACHE: __memo::#site_type =
                __memo::#site_type::new(::core::concat!(::core::module_path!(), #name));
        }
    }

    fn site_type(&self) -> TokenStream {
        match () {
            () if self.options.has(Opt::Local) => quote!(LocalSite),
            () if self.options.has(Opt::Scoped) => quote!(ScopedSite),
            () => quote!(Site),
        }
    }

    /// What the wrapper calls an argument. One that the user has marked as unused gets the same name
    /// in our own hygiene, so that no lint takes our use of it for the user's.
    fn name_of(&self, argument: &Argument) -> Ident {
        let text = argument.name.to_string();
        let mentions = |expr: &syn::Expr| expr.to_token_stream().to_string().contains(&text);
        let mut name = argument.name.clone();
        if text.starts_with('_')
            && !self.options.0.iter().flat_map(Setting::expressions).any(mentions)
        {
            name.set_span(Span::mixed_site().located_at(name.span()));
        }
        name
    }

    /// The signature with a plain name for each argument. It keeps `mut` and the arguments' lint
    /// attributes only if the body stays in it and uses them as they are.
    fn wrapper_signature(&self, holds_body: bool) -> Signature {
        let mut signature = self.function.signature.clone();
        for (input, argument) in signature.inputs.iter_mut().zip(&self.function.arguments) {
            let lends_self = !holds_body || self.options.has(Opt::Batch);
            if let (FnArg::Receiver(receiver), true) = (&mut *input, lends_self) {
                receiver.mutability = None;
            }
            let FnArg::Typed(typed) = input else { continue };
            if !holds_body || self.is_renamed(argument) || self.is_rebound(argument) {
                let name = self.name_of(argument);
                (*typed.pat, typed.attrs) = (syn::parse_quote!(#name), argument.cfgs.clone());
            }
        }
        signature
    }

    fn is_renamed(&self, argument: &Argument) -> bool {
        argument.pattern.is_some() || argument.name.to_string().starts_with('_')
    }

    /// All the arguments, to pass them on.
    fn forwarded(&self) -> TokenStream {
        let each = self.function.arguments.iter().map(|argument| {
            let (cfgs, name) = (&argument.cfgs, self.name_of(argument));
            quote!(#(#cfgs)* #name)
        });
        quote!(#(#each),*)
    }

    /// The user's function, with `statements` for its body.
    fn wrapper(
        &self,
        attributes: &[syn::Attribute],
        holds_body: bool,
        statements: &TokenStream,
    ) -> TokenStream {
        let Function { inner_attributes, visibility, body, .. } = self.function;
        let signature = self.wrapper_signature(holds_body);
        // With the user's own braces, lints such as `dead_code` still see the function as theirs.
        let mut block =
            proc_macro2::Group::new(body.delimiter(), quote!(#(#inner_attributes)* #statements));
        block.set_span(body.span());
        quote!(#(#attributes)* #visibility #signature #block)
    }

    fn alone(&self) -> TokenStream {
        let import = self.import();
        let site = (!self.options.has(Opt::Cache)).then(|| self.site());
        let (inner, body) = self.body();
        let call = self.call(&quote!(__CACHE), Caller::Plain, &body);
        let (warnings, declare_keep_alive) = (self.warnings(), self.declare_keep_alive());
        let statements = quote!(#import #inner #site #warnings #declare_keep_alive #call);
        self.wrapper(&self.attributes(), inner.is_none(), &statements)
    }
}
