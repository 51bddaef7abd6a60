//! The mistakes that show only when the options and the function are seen together.

use proc_macro2::Span;
use syn::{Error, Ident, ReturnType, Type};

// The tables below name options without `Opt::`, so that most rows fit on a line.
use crate::parse::Opt::*;
use crate::parse::{Argument, Function, Opt, Options, Returns, Setting, Value, When};
use crate::scan;

const OWNED: &str = "the attribute cannot configure a cache that you own";
const ONE_ENTRY: &str = "`last` keeps one entry and hashes nothing";

/// An option, those that cannot stand beside it, and why.
const CONFLICTS: &[(Opt, &[Opt], &str)] = &[
    (Cache, &[Ttl, Capacity, Idle, Expires, Stale, Sweep, Wait, Weight, Policy], OWNED),
    (Cache, &[Importance, OnEvict, Name, Clock, Hasher, Store, Last, Local], OWNED),
    (Cache, &[Jitter, RetryAfter], OWNED),
    (Cache, &[Handle], "a cache that you own has methods of its own"),
    (Last, &[Capacity, Weight, Policy, Importance, Hasher, Store], ONE_ENTRY),
    (Local, &[Sweep, Tags, Callback, Store], "no other thread can reach a `local` cache"),
    (Callback, &[Wait, Store], "a queued caller has returned and cannot run the body later"),
    (Track, &[Local], "a change on another thread could not reach the entries"),
    (Track, &[Store], "a store keeps no record of what an entry was made from"),
    (Track, &[Callback], "the calls that lead to the result may come after the body"),
    (Track, &[Last], "a tracked entry is found by its hash, and `last` hashes nothing"),
    (CacheErrors, &[RetryAfter], "an `Err` is then a value, and is kept as long as any other"),
    (CacheErrors, &[CloneError, StaleIf], "an `Err` is then a value, and no run counts as failed"),
    (Callback, &[ValidIf], "a queued caller has returned and cannot run the body later"),
    (Batch, &[ValidIf], "one test cannot tell which id a value belongs to"),
    (Background, &[BackgroundLocal], "a refresh is given to only one `spawn`"),
    (Local, &[BackgroundLocal], "`local` is only for sync functions, and this for async ones"),
    (Local, &[Background], "no other thread can reach a `local` cache"),
    (
        Callback,
        &[Background, BackgroundLocal],
        "such a function starts its own work, and never makes a caller wait",
    ),
    (
        Batch,
        &[Key],
        "each id is a key of its own, together with the arguments that are not skipped",
    ),
    (Batch, &[Last], "`last` keeps one entry, and a batch has one for each id"),
    (Batch, &[Callback], "a queued caller has returned and cannot run the body later"),
    (Batch, &[CacheErrors, RetryAfter], "an `Err` belongs to a whole run, and to no one id"),
    (
        Batch,
        &[Background, BackgroundLocal],
        "one run is for stale and missing ids together, and the caller needs it",
    ),
];

/// The only options that can stand beside `scoped`.
const BESIDE_SCOPED: &[Opt] =
    &[Scoped, Key, Skip, Hasher, CacheIf, CacheErrors, Capacity, Weight, Policy, Crate];

/// An option, those of which it needs one, and how to write the first.
const NEEDS: &[(Opt, &[Opt], &str)] = &[
    (Eq, &[Last], "last"),
    (Version, &[Store], "store = STORE"),
    (Store, &[Name], "name = \"...\""),
    (Background, &[Stale, Cache], "stale = \"1h\""),
    (StaleIf, &[Stale, Cache], "stale = \"1h\""),
    (BackgroundLocal, &[Stale, Cache], "stale = \"1h\""),
    (InOrder, &[Batch], "batch = ids"),
    (Jitter, &[Ttl, Expires], "ttl = \"1m\""),
];

/// Whether [`CONFLICTS`] has the two options, in either order.
fn conflict(a: Opt, b: Opt) -> bool {
    CONFLICTS.iter().any(|(one, others, _)| {
        (*one == a && others.contains(&b)) || (*one == b && others.contains(&a))
    })
}

/// What to do about an `option` that cannot stand beside `cache`. The macro cannot see the type of
/// that cache, so the advice must suit a `Last` and a `Slot` too.
fn fix_beside_cache(option: Opt) -> String {
    match option {
        Handle => "remove `handle`".into(),
        Local => "remove one of them".into(),
        Last => "remove `last`, and make the cache a `Last`".into(),
        Store => "remove `store` and its options, and make the cache with `Cache::builder().build_stored(..)`".into(),
        _ => format!("remove `{option}`, and make the cache with `Cache::builder().{option}(..).build()`, since a `Last` or a `Slot` has no settings"),
    }
}

struct Checker<'a> {
    options: &'a Options,
    function: &'a Function,
    errors: Vec<Error>,
}

pub(crate) fn check(options: &Options, function: &Function) -> Vec<Error> {
    let mut checker = Checker { options, function, errors: Vec::new() };
    // Later checks would only repeat an earlier one's complaint in other words.
    let stages = [
        Checker::pairs,
        Checker::kind,
        Checker::names,
        Checker::callback,
        Checker::background,
        Checker::batch,
        Checker::errors_and_validity,
        Checker::types,
        Checker::scopes,
    ];
    for stage in stages {
        if checker.errors.is_empty() {
            stage(&mut checker);
        }
    }
    checker.errors
}

impl Checker<'_> {
    fn refuse(&mut self, span: Span, message: impl std::fmt::Display) {
        self.errors.push(Error::new(span, message));
    }

    fn refuse_option(&mut self, option: Opt, message: impl std::fmt::Display) {
        if let Some(setting) = self.options.get(option) {
            self.refuse(setting.name.span(), message);
        }
    }

    /// The advice to give up `option` for `cache = ..`. It names every option that must go with it.
    fn replace_with_cache(&self, option: Opt) -> String {
        let mut names = vec![format!("`{option}`")];
        for setting in self.options.0.iter().filter(|setting| setting.option != option) {
            let is_unfit =
                conflict(Cache, setting.option) || matches!(setting.option, Eq | Version);
            if is_unfit && setting.when != When::PerCall {
                names.push(format!("`{}`", setting.name));
            }
        }
        format!("replace {} with `cache = ..`, naming a cache that you own", names.join(" and "))
    }

    fn pairs(&mut self) {
        let options = self.options;
        for Setting { option, name, when, .. } in &options.0 {
            // A `ttl` that uses an argument is the call's own, and no setting of the cache.
            let is_per_call_ttl = *option == Ttl && *when == When::PerCall;
            let conflict = CONFLICTS.iter().find(|(one, others, _)| {
                options.has(*one) && others.contains(option) && !is_per_call_ttl
            });
            let unfit = !BESIDE_SCOPED.contains(option);
            let conflict = match options.has(Opt::Scoped) {
                true => unfit.then_some((Opt::Scoped, "its cache lasts for only one call")),
                false => conflict.map(|&(one, _, reason)| (one, reason)),
            };
            if let Some((one, reason)) = conflict {
                let fix = match one {
                    Cache => fix_beside_cache(*option),
                    _ => "remove one of them".into(),
                };
                let message = format!("`{name}` conflicts with `{one}`, because {reason}; {fix}");
                self.refuse(name.span(), message);
            }
        }
        for &(one, needed, example) in NEEDS {
            if self.errors.is_empty() && !options.has_any(needed) {
                let names: Vec<&str> = needed.iter().map(|option| option.name()).collect();
                let needs = format!("`{one}` needs `{}`", names.join("` or `"));
                let message = match options.0.iter().find(|it| conflict(it.option, needed[0])) {
                    Some(Setting { name, .. }) => {
                        format!("{needs}, which conflicts with `{name}`; remove `{one}`")
                    }
                    None if one == Version && !options.has(Name) => {
                        format!("{needs}; add `{example}, name = \"...\"`")
                    }
                    None => format!("{needs}; add `{example}`"),
                };
                self.refuse_option(one, message);
            }
        }
        match options.get(Opt::Policy).map(|setting| &setting.value) {
            Some(Value::Policy(policy)) if policy != "Cost" && options.has(Opt::Importance) => {
                self.refuse(policy.span(), "`importance` is a measure for the `cost` policy; remove it, or write `policy = cost`");
            }
            _ => {}
        }
    }

    fn kind(&mut self) {
        let Function { signature, arguments, .. } = self.function;
        if let Some(token) = signature.constness {
            return self.refuse(token.span, "a `const fn` cannot use a cache; remove `const`");
        }
        if let Some(variadic) = &signature.variadic {
            return self
                .refuse(scan::first_span(variadic), "`...` cannot be part of a key; take a slice");
        }
        if self.function.is_async() {
            self.refuse_option(
                Opt::Local,
                "`local` is not for async functions, because a task may change threads; remove it",
            );
            self.refuse_option(
                Opt::Scoped,
                format!(
                    "`scoped` is not for async functions, because a task may change threads; {}",
                    self.replace_with_cache(Scoped)
                ),
            );
            self.refuse_option(
                Opt::Callback,
                "`callback` is not for async functions; remove it, and return the result",
            );
        }
        if let (true, ReturnType::Type(_, ty)) =
            (self.options.has(Opt::Callback) && self.errors.is_empty(), &signature.output)
        {
            self.refuse(
                scan::first_span(ty),
                "a function with `callback` answers through it; remove the return type",
            );
        }

        let callback =
            self.options.names(Opt::Callback).first().and_then(|name| self.function.argument(name));
        let is_callback_type = |name: &Ident| {
            callback
                .and_then(|done| scan::last_segment(&done.ty))
                .is_some_and(|ty| ty.ident == *name)
        };
        let generic = signature.generics.type_params().any(|param| !is_callback_type(&param.ident))
            || signature.generics.const_params().next().is_some()
            || arguments.iter().any(|each| {
                scan::opaque(&each.ty).is_some()
                    && callback.is_none_or(|done| done.name != each.name)
            });
        let member =
            self.function.is_member() || scan::uses_outer_self(self.function.body.stream());
        let unnameable = self.function.returns != Returns::Output
            || scan::opaque(&self.function.output).is_some();
        if member || generic {
            let what =
                if member { "a method or associated function" } else { "a generic function" };
            let replace = self.replace_with_cache(Handle);
            self.refuse_option(
                Handle,
                format!("{what} cannot have a `handle`; remove it, or {replace}"),
            );
        } else if self.function.returns == Returns::BoxedFuture {
            self.refuse_option(Opt::Handle, "`handle` needs an `async fn`, and this returns a boxed future; put `#[memoize]` above any `#[async_recursion]`, or write it as an `async fn`");
        } else if unnameable {
            self.refuse_option(Opt::Handle, "`handle` must name the value's type; return a concrete type, from an `async fn` if need be");
        }
        if generic {
            self.refuse_option(Opt::Store, "a generic function cannot have a `store`, because its types have no lasting names; move the attribute to a concrete function that calls this one");
        } else if cfg!(not(feature = "store")) {
            self.refuse_option(
                Opt::Store,
                "`store` needs a back end; enable the `sqlite` or `redis` feature of memo-runtime",
            );
        }
    }

    fn names(&mut self) {
        let function = self.function;
        for option in [Opt::Skip, Opt::Callback, Opt::Batch] {
            let names = self.options.names(option).iter();
            for name in names.filter(|name| function.argument(name).is_none()) {
                let plain = function.arguments.iter().filter(|each| each.pattern.is_none());
                let plain = plain.filter(|each| option == Opt::Skip || !each.is_self());
                let list = plain
                    .map(|each| format!("`{}`", each.name))
                    .collect::<Vec<String>>()
                    .join(", ");
                let fix = if list.is_empty() {
                    "remove it".into()
                } else {
                    format!("name one of {list}")
                };
                self.refuse(name.span(), format!("there is no argument `{name}`; {fix}"));
            }
        }
    }

    fn callback(&mut self) {
        let Some(name) = self.options.names(Opt::Callback).first() else { return };
        let Some(done) = self.function.argument(name) else { return };
        match scan::callable(&done.ty).map(scan::callback_input) {
            Some(None) => self.refuse(
                scan::first_span(&done.ty),
                "a callback is called once, with one value; write `impl FnOnce(V) + Send + 'static`, with a tuple for several values",
            ),
            Some(Some(value)) => self.refuse_borrow(&value),
            None if self.options.has(Opt::Handle) && self.function.callback_input(name).is_none() => self.refuse(
                name.span(),
                "`handle` must name the value's type; write this argument's type with `FnOnce(..)`",
            ),
            None => {}
        }
    }

    fn background(&mut self) {
        let function = self.function;
        let Some(option) = self.options.background() else { return };
        if option == Opt::BackgroundLocal && !function.is_async() {
            return self.refuse_option(option, "`background_local` is for async functions; write `background = std::thread::spawn`, or make this an `async fn`");
        }
        self.needs_whole_body(option);
        self.renames_self(option);
        for Argument { ty, .. } in &function.arguments {
            let owned = match scan::bare_type(ty) {
                Type::Reference(reference) if reference.mutability.is_none() => &reference.elem,
                ty => ty,
            };
            if let Some(span) = scan::borrow(owned).or(scan::mutable(owned)) {
                self.refuse(span, format!("a `{option}` job outlives the call, so it cannot keep this borrow; pass an owned value, a plain `&T` or an `Arc`"));
            }
        }
        if function.ok_beside_borrowed_error().is_some() {
            self.refuse_borrow(&function.output);
        }
    }

    fn batch(&mut self) {
        let (options, function) = (self.options, self.function);
        let Some(ids) = options.names(Opt::Batch).first().and_then(|name| function.argument(name))
        else {
            return;
        };
        self.needs_whole_body(Opt::Batch);
        if function.moves_self() {
            self.renames_self(Opt::Batch);
        }
        if scan::element(&ids.ty).is_none() {
            self.refuse(
                scan::first_span(&ids.ty),
                "`batch` names a list of ids; write its type as `&[K]` or `Vec<K>`",
            );
        } else if options.leaves_out(ids) {
            self.refuse_option(
                Opt::Batch,
                "each id is part of its entry's key; take the list out of `skip`",
            );
        }
        let result = scan::last_segment(&function.output).filter(|it| it.ident == "Result");
        let values = result.and_then(|it| scan::type_arguments(it).first().copied());
        let values = values.unwrap_or(&function.output);
        if let Some(span) = scan::opaque(values) {
            self.refuse(span, "`batch` must name the type of the values; return a concrete type");
        } else if scan::element(values).is_some() && !options.has(Opt::InOrder) {
            self.refuse(scan::first_span(values), "a `Vec` does not say which value belongs to which id; return a map, or add `in_order` if there is always one value for each id, in their order, which `WHERE id IN` does not give");
        }
    }

    fn errors_and_validity(&mut self) {
        self.needs_whole_body(Opt::ValidIf);
        if self.function.ok_beside_borrowed_error().is_none() {
            return;
        }
        for option in [Opt::CloneError, Opt::StaleIf] {
            if self.errors.is_empty() {
                self.refuse_option(
                    option,
                    format!(
                        "`{option}` needs an error that borrows nothing; return an owned error"
                    ),
                );
            }
        }
    }

    /// For an option that may call the body later than the function is called.
    fn needs_whole_body(&mut self, option: Opt) {
        if self.function.returns != Returns::Output && self.function.lone_async_block().is_none() {
            self.refuse_option(option, format!("`{option}` cannot run the code before this future later; write an `async fn`, or make the body one `async move` block"));
        }
    }

    /// For an option that gives the body another `self` than the method's.
    fn renames_self(&mut self, option: Opt) {
        let body = self.function.receiver().map(|_| self.function.body.stream());
        if let Some(span) = body.and_then(scan::formats_self) {
            self.refuse(span, format!("under `{option}`, a format string cannot capture `self`; leave it out of the braces, and pass it as an argument"));
        }
    }

    fn refuse_borrow(&mut self, value: &Type) {
        if let Some(span) = scan::borrow(value) {
            self.refuse(span, "a cached value outlives the call, so it cannot borrow; return an owned value or an `Arc`");
        }
    }

    fn types(&mut self) {
        let (options, function) = (self.options, self.function);
        for argument in function
            .arguments
            .iter()
            .filter(|each| !options.has(Opt::Key) && !options.leaves_out(each))
        {
            if let Some(span) = scan::mutable(&argument.ty) {
                let fix = self.fix_for_mutable(argument);
                self.refuse(
                    span,
                    format!("a hit would drop the change made through this `&mut`; {fix}"),
                );
            }
        }
        let stored = function.ok_beside_borrowed_error().filter(|_| !options.has(Opt::CacheErrors));
        self.refuse_borrow(stored.unwrap_or(&function.output));
    }

    /// The ways to take a `&mut` argument out of the key that the other options allow.
    fn fix_for_mutable(&self, argument: &Argument) -> String {
        let (options, name) = (self.options, &argument.name);
        if options.names(Opt::Batch).iter().any(|ids| argument.is(ids)) {
            return "take the ids as `&[K]` or `Vec<K>`".into();
        }
        let skip = if argument.pattern.is_some() {
            "give the argument a plain name and `skip` it".into()
        } else if options.has(Opt::Skip) {
            format!("add `{name}` to `skip`")
        } else {
            format!("add `skip({name})`")
        };
        let key = if options.has(Opt::Batch) { "" } else { " or write `key = ..`" };
        format!(
            "{skip}{key} if that is fine and the result never depends on what the key leaves out"
        )
    }

    fn scopes(&mut self) {
        let (options, function) = (self.options, self.function);
        let skipped = |name: &Ident| {
            function.argument(name).is_some_and(|argument| options.leaves_out(argument))
        };
        for setting in &options.0 {
            let option = setting.option;
            let find = |wanted: &dyn Fn(&Ident) -> bool| {
                setting.expressions().iter().find_map(|expr| scan::find_variable(expr, wanted))
            };
            let once = setting.when == When::Once;
            let on_error = setting.when == When::OnError;
            if let Some(name) = find(&|name| once && function.argument(name).is_some()) {
                self.refuse(name.span(), format!("`{option}` is evaluated once, so it cannot use the argument `{name}`; use a constant or a function"));
            } else if let Some(name) = find(&|name| on_error && function.argument(name).is_some()) {
                self.refuse(name.span(), format!("`{option}` is called after the body has taken the arguments, so it cannot use `{name}`; put what it needs in the error"));
            } else if let Some((name, parameters)) = missing_parameter(setting) {
                self.refuse(name.span(), format!("`{option}` takes a closure, and nothing declares `{name}`; put `{parameters}` before the expression"));
            }
            let in_handle = (option == Opt::Key || option == Opt::Tags) && options.has(Opt::Handle);
            if let Some(name) = find(&|name| in_handle && skipped(name)) {
                // Without `key`, an argument that is not skipped would become part of the key.
                let fix = if options.has(Opt::Key) && !options.names(Opt::Callback).contains(&name)
                {
                    "take it out of `skip`".into()
                } else {
                    format!("leave it out of `{option}`, or remove `handle`")
                };
                self.refuse(name.span(), format!("`{option}` uses `{name}`, which the handle is not given because it is skipped; {fix}"));
            }
        }
    }
}

/// The `v` or `e` of a closure's body that stands without its `|v|`, and the parameters that it lacks.
fn missing_parameter(setting: &Setting) -> Option<(Ident, &'static str)> {
    let (name, parameters) = match setting.option {
        Opt::CacheIf | Opt::Expires | Opt::Weight | Opt::Importance | Opt::ValidIf => ("v", "|v|"),
        Opt::OnEvict => ("v", "|key, v, cause|"),
        Opt::CloneError | Opt::StaleIf => ("e", "|e|"),
        _ => return None,
    };
    Some((scan::find_operand(setting.expressions().first()?, name)?, parameters))
}
