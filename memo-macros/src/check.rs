//! The mistakes that show only when the options and the function are seen together.

use proc_macro2::Span;
use syn::{Error, Ident, ReturnType, Type};

use crate::parse::{Argument, Function, Options, Returns, Setting, Value, When};
use crate::scan;

const OWNED: &str = "a cache that you own carries its own settings";
const ONE_ENTRY: &str = "`last` keeps one entry and hashes nothing";

/// An option, those that cannot stand beside it, and why.
const CONFLICTS: &[(&str, &[&str], &str)] = &[
    (
        "cache",
        &["ttl", "capacity", "idle", "expires", "stale", "sweep", "wait", "weight", "policy"],
        OWNED,
    ),
    (
        "cache",
        &["importance", "on_evict", "name", "clock", "hasher", "store", "last", "local"],
        OWNED,
    ),
    ("cache", &["jitter", "retry_after"], OWNED),
    ("cache", &["handle"], "a cache that you own has methods of its own"),
    ("last", &["capacity", "weight", "policy", "importance", "hasher", "store"], ONE_ENTRY),
    ("local", &["sweep", "tags", "callback", "store"], "no other thread can reach a `local` cache"),
    ("callback", &["wait", "store"], "a queued caller has returned and cannot run the body later"),
    ("track", &["local"], "a change on another thread could not reach the entries"),
    ("track", &["store"], "a store keeps no record of what an entry was made from"),
    ("track", &["callback"], "the calls that lead to the result may come after the body"),
    ("track", &["last"], "a tracked entry is found by its hash, and `last` hashes nothing"),
    (
        "cache_errors",
        &["retry_after"],
        "an `Err` is then a value, and is kept as long as any other",
    ),
    ("local", &["background"], "no other thread can reach a `local` cache"),
    (
        "callback",
        &["background"],
        "such a function starts its own work, and never makes a caller wait",
    ),
    (
        "batch",
        &["key"],
        "each id is a key of its own, together with the arguments that are not skipped",
    ),
    ("batch", &["last"], "`last` keeps one entry, and a batch has one for each id"),
    ("batch", &["callback"], "a queued caller has returned and cannot run the body later"),
    (
        "batch",
        &["cache_errors", "retry_after"],
        "an `Err` belongs to a whole run, and to no one id",
    ),
    (
        "batch",
        &["background"],
        "one run is for stale and missing ids together, and the caller needs it",
    ),
    ("store", &["tags"], "a store keeps no tags"),
];

/// The only options that can stand beside `scoped`.
const BESIDE_SCOPED: &[&str] = &[
    "scoped",
    "key",
    "skip",
    "hasher",
    "cache_if",
    "cache_errors",
    "capacity",
    "weight",
    "policy",
    "crate",
];

/// An option, those of which it needs one, and how to write the first.
const NEEDS: &[(&str, &[&str], &str)] = &[
    ("eq", &["last"], "last"),
    ("version", &["store"], "store = STORE"),
    ("store", &["name"], "name = \"...\""),
    ("background", &["stale", "cache"], "stale = \"1h\""),
    ("in_order", &["batch"], "batch = ids"),
    ("jitter", &["ttl", "expires"], "ttl = \"1m\""),
];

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

    fn refuse_option(&mut self, name: &str, message: impl std::fmt::Display) {
        if let Some(setting) = self.options.get(name) {
            self.refuse(setting.name.span(), message);
        }
    }

    fn pairs(&mut self) {
        let options = self.options;
        for Setting { name, .. } in &options.0 {
            let conflict = CONFLICTS.iter().find(|(one, others, _)| {
                options.has(one) && others.iter().any(|other| name == other)
            });
            let unfit = !BESIDE_SCOPED.iter().any(|other| name == other);
            let conflict = match options.has("scoped") {
                true => unfit.then_some(("scoped", "its cache lasts for only one call")),
                false => conflict.map(|&(one, _, reason)| (one, reason)),
            };
            if let Some((one, reason)) = conflict {
                self.refuse(
                    name.span(),
                    format!(
                        "`{name}` conflicts with `{one}`, because {reason}; remove one of them"
                    ),
                );
            }
        }
        for (one, needed, example) in NEEDS {
            if self.errors.is_empty() && !needed.iter().any(|name| options.has(name)) {
                let needed = needed.join("` or `");
                self.refuse_option(one, format!("`{one}` needs `{needed}`; add `{example}`"));
            }
        }
        match options.get("policy").map(|setting| &setting.value) {
            Some(Value::Policy(policy)) if policy != "Cost" && options.has("importance") => {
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
                "local",
                "`local` is not for async functions, because a task may change threads; remove it",
            );
            self.refuse_option(
                "scoped",
                "`scoped` is not for async functions, because a task may change threads; give it a cache that you own with `cache = ..`",
            );
            self.refuse_option(
                "callback",
                "`callback` is not for async functions; return the result instead",
            );
        }
        if let (true, ReturnType::Type(_, ty)) =
            (self.options.has("callback") && self.errors.is_empty(), &signature.output)
        {
            self.refuse(
                scan::first_span(ty),
                "a function with `callback` answers through it; remove the return type",
            );
        }

        let callback =
            self.options.names("callback").first().and_then(|name| self.function.argument(name));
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
            self.refuse_option(
                "handle",
                format!(
                    "{what} cannot have a `handle`; give it a cache that you own with `cache = ..`"
                ),
            );
        } else if self.function.returns == Returns::BoxedFuture {
            self.refuse_option("handle", "`handle` needs an `async fn`, and this returns a boxed future; put `#[memoize]` above any `#[async_recursion]`, or write it as an `async fn`");
        } else if unnameable {
            self.refuse_option("handle", "`handle` must name the value's type; return a concrete type, from an `async fn` if need be");
        }
        if generic {
            self.refuse_option("store", "a generic function cannot have a `store`, because its types have no lasting names; call it from a concrete function that has one");
        } else if cfg!(not(feature = "store")) {
            self.refuse_option(
                "store",
                "`store` needs a back end; enable the `sqlite` or `redis` feature of memo-runtime",
            );
        }
    }

    fn names(&mut self) {
        let function = self.function;
        for name in ["skip", "callback", "batch"].iter().flat_map(|it| self.options.names(it)) {
            if function.argument(name).is_none() {
                let plain = function.arguments.iter().filter(|each| each.pattern.is_none());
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
        let Some(name) = self.options.names("callback").first() else { return };
        let Some(done) = self.function.argument(name) else { return };
        match scan::callable(&done.ty).map(scan::callback_input) {
            Some(None) => self.refuse(
                scan::first_span(&done.ty),
                "a callback is called once, with one value; write `impl FnOnce(V) + Send + 'static`, with a tuple for several values",
            ),
            Some(Some(value)) => self.refuse_borrow(&value),
            None if self.options.has("handle") && self.function.callback_input(name).is_none() => self.refuse(
                name.span(),
                "`handle` must name the value's type; write this argument's type with `FnOnce(..)`",
            ),
            None => {}
        }
    }

    fn background(&mut self) {
        let function = self.function;
        if !self.options.has("background") {
            return;
        }
        self.needs_whole_body("background");
        self.renames_self("background");
        for Argument { ty, .. } in &function.arguments {
            let owned = match scan::bare_type(ty) {
                Type::Reference(reference) if reference.mutability.is_none() => &reference.elem,
                ty => ty,
            };
            if let Some(span) = scan::borrow(owned).or(scan::mutable(owned)) {
                self.refuse(span, "a `background` job outlives the call, so it cannot keep this borrow; pass an owned value, a plain `&T` or an `Arc`");
            }
        }
        if function.ok_beside_borrowed_error().is_some() {
            self.refuse_borrow(&function.output);
        }
    }

    fn batch(&mut self) {
        let (options, function) = (self.options, self.function);
        let Some(ids) = options.names("batch").first().and_then(|name| function.argument(name))
        else {
            return;
        };
        self.needs_whole_body("batch");
        if function.moves_self() {
            self.renames_self("batch");
        }
        if scan::element(&ids.ty).is_none() {
            self.refuse(
                scan::first_span(&ids.ty),
                "`batch` names a list of ids; write its type as `&[K]` or `Vec<K>`",
            );
        } else if options.leaves_out(ids) {
            self.refuse_option(
                "batch",
                "each id is part of its entry's key; take the list out of `skip`",
            );
        }
        let result = scan::last_segment(&function.output).filter(|it| it.ident == "Result");
        let values = result.and_then(|it| scan::type_arguments(it).first().copied());
        let values = values.unwrap_or(&function.output);
        if let Some(span) = scan::opaque(values) {
            self.refuse(span, "`batch` must name the type of the values; return a concrete type");
        } else if scan::element(values).is_some() && !options.has("in_order") {
            self.refuse(scan::first_span(values), "a `Vec` does not say which value belongs to which id; return a map, or add `in_order` if there is always one value for each id, in their order, which `WHERE id IN` does not give");
        }
    }

    /// For an option that may call the body later than the function is called.
    fn needs_whole_body(&mut self, option: &str) {
        if self.function.returns != Returns::Output && self.function.lone_async_block().is_none() {
            self.refuse_option(option, format!("`{option}` cannot run the code before this future later; write an `async fn`, or make the body one `async move` block"));
        }
    }

    /// For an option that gives the body another `self` than the method's.
    fn renames_self(&mut self, option: &str) {
        let body = self.function.receiver().map(|_| self.function.body.stream());
        if let Some(span) = body.and_then(scan::formats_self) {
            self.refuse(span, format!("under `{option}`, a format string cannot capture `self`; write `\"{{:?}}\", self`"));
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
            .filter(|each| !options.has("key") && !options.leaves_out(each))
        {
            if let Some(span) = scan::mutable(&argument.ty) {
                let fix = if argument.pattern.is_none() {
                    format!("`skip({})` or ", argument.name)
                } else {
                    String::new()
                };
                self.refuse(span, format!("a hit would drop the change made through this `&mut`; add {fix}`key = ..` if that is fine and the result never depends on what the key leaves out"));
            }
        }
        let stored = function.ok_beside_borrowed_error().filter(|_| !options.has("cache_errors"));
        self.refuse_borrow(stored.unwrap_or(&function.output));
    }

    fn scopes(&mut self) {
        let (options, function) = (self.options, self.function);
        let skipped = |name: &Ident| {
            function.argument(name).is_some_and(|argument| options.leaves_out(argument))
        };
        for setting in &options.0 {
            let option = &setting.name;
            let find = |wanted: &dyn Fn(&Ident) -> bool| {
                setting.expressions().iter().find_map(|expr| scan::find_variable(expr, wanted))
            };
            let once = setting.when == When::Once;
            if let Some(name) = find(&|name| once && function.argument(name).is_some()) {
                self.refuse(name.span(), format!("`{option}` is evaluated once, so it cannot use the argument `{name}`; use a constant or a function"));
            } else if let Some((name, parameters)) = missing_parameter(setting) {
                self.refuse(name.span(), format!("`{option}` takes a closure, and nothing declares `{name}`; put `{parameters}` before the expression"));
            }
            let in_handle = (option == "key" || option == "tags") && options.has("handle");
            if let Some(name) = find(&|name| in_handle && skipped(name)) {
                self.refuse(name.span(), format!("`{option}` uses `{name}`, which the handle is not given because it is skipped; take it out of `skip`"));
            }
        }
    }
}

/// The `v` of a closure's body that stands without its `|v|`, and the parameters that it lacks.
fn missing_parameter(setting: &Setting) -> Option<(Ident, &'static str)> {
    let parameters = match setting.name.to_string().as_str() {
        "cache_if" | "expires" | "weight" | "importance" => "|v|",
        "on_evict" => "|key, v, cause|",
        _ => return None,
    };
    Some((scan::find_operand(setting.expressions().first()?, "v")?, parameters))
}
