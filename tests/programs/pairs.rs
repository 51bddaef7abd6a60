//! Any two options work together, sync and async, or are refused with the reason.
//!
//! The tables here are written out as programs. `pair_effects.rs` is the fixed part of them.

use std::collections::BTreeMap;
use std::process::Command;

use crate::build::{json_lines, rustc, scratch, stdout_of};

/// A row of the table: the name of its check in `pair_effects.rs`, how it is written, and the
/// other rows without which its effect cannot be seen.
type Row = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
const OPTIONS: &[Row] = &[
    ("ttl", "ttl = 60", "clock"),
    ("capacity", "capacity = 4", ""),
    ("key", "key = id & !IGNORED_BY_KEY", ""),
    ("skip", "skip(noise)", ""),
    ("cache_if", "cache_if = |v| !v.is(UNWANTED)", ""),
    ("cache_errors", "cache_errors", ""),
    ("refresh_if", "refresh_if = is_outdated(id)", ""),
    ("valid_if", "valid_if = |v| v.run() != REJECTED_RUN.load(SeqCst)", ""),
    ("clone_error", "clone_error = copy_error", ""),
    ("stale_if", "stale_if = |e| !e.is(REVOKED)", "ttl clock"),
    ("ttl_argument", "ttl = lifetime(id)", "clock"),
    ("track", "track", ""),
    ("idle", "idle = 40", "clock"),
    ("expires", "expires = |v| secs(if v.is(BRIEF) { 10 } else { 600 })", "clock"),
    ("stale", "stale = 100", "ttl clock"),
    ("background", "background = Job::run", "clock"),
    ("background_local", "background_local = run_local_job", "clock"),
    ("jitter", "jitter = \"500ms\"", "clock"),
    ("retry_after", "retry_after = 30", "clock"),
    ("batch", "batch = id", ""),
    ("in_order", "batch = id, in_order", ""),
    ("sweep", "sweep = \"10ms\"", "ttl clock"),
    ("wait", "wait = \"1ms\"", ""),
    ("weight", "weight = |v| if v.is(HEAVY) { 5 } else { 1 }", "capacity"),
    ("adaptive", "policy = adaptive", "capacity"),
    ("lru", "policy = lru", "capacity"),
    ("cost", "policy = cost", "capacity"),
    ("importance", "importance = |v| if v.is(PRECIOUS | SLOW) { 1000 } else { 1 }", "capacity"),
    ("on_evict", "on_evict = |_, v, _| EVICTED.push(v.id())", "capacity"),
    ("last", "last", ""),
    ("eq", "last, eq = |old, new| (old.id() ^ new.id()) & !IGNORED_BY_EQ == 0", ""),
    ("local", "local", ""),
    ("scoped", "scoped", ""),
    ("callback", "callback = done", ""),
    ("cache", "cache = OWN", ""),
    ("handle", "handle", ""),
    ("name", "name = \"named CASE\"", ""),
    ("tags", "tags = [format!(\"id:{id}\")]", ""),
    ("clock", "clock = &CLOCK", "ttl"),
    ("hasher", "hasher = CountingHasher", ""),
    ("crate", "crate = renamed", ""),
];

/// Each option, and those that it is refused beside. `async` stands for an `async fn`.
const CONFLICTS: &[(&str, &str)] = &[
    ("cache", "ttl capacity idle expires stale sweep wait weight"),
    ("cache", "adaptive lru cost importance on_evict last eq"),
    ("cache", "local handle name clock hasher"),
    ("cache", "jitter retry_after"),
    ("background", "local callback batch in_order"),
    ("background_local", "background local scoped callback batch in_order"),
    ("retry_after", "cache_errors batch in_order"),
    ("batch", "key last eq callback cache_errors"),
    ("in_order", "key last eq callback cache_errors"),
    ("last", "capacity weight adaptive lru cost importance hasher"),
    ("eq", "capacity weight adaptive lru cost importance hasher"),
    ("local", "async sweep tags callback"),
    ("scoped", "async ttl refresh_if idle expires stale sweep wait importance on_evict"),
    ("scoped", "background jitter retry_after batch in_order"),
    ("scoped", "last eq local callback cache handle name tags clock"),
    ("track", "local scoped last eq callback"),
    ("callback", "async wait"),
    ("valid_if", "batch in_order callback scoped"),
    ("clone_error", "cache_errors scoped"),
    ("stale_if", "cache_errors scoped"),
    ("ttl_argument", "scoped"),
    ("importance", "adaptive lru"),
    ("adaptive", "lru cost"),
    ("lru", "cost"),
];

/// An option, and one without which it is refused, unless the cache is the user's.
const NEEDS: &[(&str, &str)] = &[
    ("background", "stale"),
    ("background", "ttl"),
    ("background_local", "stale"),
    ("background_local", "ttl"),
    ("jitter", "ttl"),
    ("stale_if", "stale"),
    ("stale_if", "ttl"),
];

fn row(name: &str) -> &'static Row {
    OPTIONS.iter().find(|row| row.0 == name).unwrap()
}

/// The word by which an error refers to a row.
fn word(name: &str) -> &str {
    match name {
        "adaptive" | "lru" | "cost" => "policy",
        "eq" => "last",
        "in_order" => "batch",
        "ttl_argument" => "ttl",
        name => name,
    }
}

/// One memoized function.
#[derive(Clone)]
struct Case {
    pair: [&'static str; 2],
    /// The pair, then any companions, and `async` if the function is.
    traits: Vec<&'static str>,
}

impl Case {
    fn all() -> impl Iterator<Item = Self> {
        let pairs = (0..OPTIONS.len()).flat_map(|b| (0..b).map(move |a| [a, b]));
        let pairs = pairs.map(|pair| pair.map(|index| OPTIONS[index].0));
        let cases = pairs.flat_map(|pair @ [a, b]| {
            [vec![a, b], vec![a, b, "async"]].map(|traits| Self { pair, traits }.with_needs())
        });
        // `background_local` is refused on every sync function, whatever the other option.
        cases.filter(|case| case.has("async") || !case.has("background_local"))
    }

    fn with_needs(mut self) -> Self {
        for &(option, needed) in NEEDS {
            if self.has(option) && !self.has(needed) && !self.has("cache") {
                self.traits.push(needed);
            }
        }
        self
    }

    fn has(&self, name: &str) -> bool {
        self.traits.contains(&name)
    }

    fn conflicts(&self) -> Vec<[&'static str; 2]> {
        let all = CONFLICTS.iter();
        let all = all.flat_map(|&(a, others)| others.split(' ').map(move |b| [a, b]));
        all.filter(|[a, b]| self.has(a) && self.has(b)).collect()
    }

    fn is_allowed(&self) -> bool {
        self.conflicts().is_empty()
    }

    fn with_companions(mut self) -> Self {
        for name in self.pair.map(|name| row(name).2.split_whitespace()) {
            for companion in name {
                let mut wider = self.clone();
                wider.traits.push(companion);
                if !self.has(companion) && wider.is_allowed() {
                    self = wider;
                }
            }
        }
        self
    }

    fn module(&self) -> String {
        self.traits.join("_")
    }

    /// `yes` if the case has the trait, otherwise `no`.
    fn pick<'a>(&self, name: &str, yes: &'a str, no: &'a str) -> &'a str {
        if self.has(name) { yes } else { no }
    }

    /// One line: a module with the function, and a `Subject` through which the checks call it.
    fn source(&self) -> String {
        let (module, pair, traits) = (self.module(), self.pair, &self.traits);
        let written = traits.iter().filter(|&&name| name != "async");
        let written = written.filter(|&&name| !(name == "last" && self.has("eq")));
        let written = written.filter(|&&name| !(name == "batch" && self.has("in_order")));
        let written = written.filter(|&&name| !(name == "ttl" && self.has("ttl_argument")));
        let options: Vec<_> = written.map(|name| row(name).1).collect();
        let options = options.join(", ").replace("CASE", &module);

        let asyncness = self.pick("async", "async", "");
        let values = self.pick("in_order", "Vec<Value>", self.pick("batch", "Map", ""));
        let (id, returned, body, one) = match values {
            "" => ("u32", "Answer".into(), "body", "id"),
            _ => ("&[u32]", format!("Result<{values}, Value>"), "bodies", "&[id]"),
        };
        let pause = self.pick("async", "pause().await;", "");
        let rest = format!(") -> {returned} {{ {pause} {body}(id, noise) }}");
        let rest = self.pick(
            "callback",
            ", done: impl FnOnce(Answer) + Send + 'static) { done(body(id, noise)) }",
            &rest,
        );
        let call = |id: &str| match () {
            () if self.has("callback") => "called_back(|done| f(id, noise, done))".into(),
            () if self.has("async") => format!("awaited(Box::pin(f({id}, noise)))"),
            () => format!("f({id}, noise)"),
        };
        let (call, batch) = match values {
            "" => (call(one), "None".into()),
            _ => (
                call(one) + ".map(|all| all.listed()[0])",
                format!("Some(|ids, noise| {}.unwrap().listed())", call("ids")),
            ),
        };
        let key = self.pick("key", "u32", self.pick("skip", "u32", "(u32, u32)"));
        let value = if values == "Map" { "Option<Value>" } else { "Value" };
        let value = self.pick("cache_errors", "Answer", value);
        let own = format!("static OWN: LazyLock<Cache<{key}, {value}>> = LazyLock::new(own);");
        let own = self.pick("cache", &own, "");
        let invalidate = self.pick("skip", "f::invalidate(_id);", "f::invalidate(_id, 0);");
        let forget = self.pick("handle", invalidate, self.pick("cache", "OWN.clear();", ""));
        format!(
            "mod {module} {{ use super::*; {own} \
             #[memoize({options})] {asyncness} fn f(id: {id}, noise: u32 {rest} \
             pub const SUBJECT: Subject = Subject {{ module: module_path!(), pair: {pair:?}, \
             traits: &{traits:?}, function: |id, noise| {call}, batch: {batch}, \
             forget: |_id| {{ {forget} }} }}; }}\n"
        )
    }
}

/// A program with case `n` on line `n + 1`.
fn program(name: &str, cases: &[Case]) -> Command {
    let mut source: String = cases.iter().map(Case::source).collect();
    let subjects = cases.iter().map(|case| case.module() + "::SUBJECT,");
    let subjects: String = subjects.collect();
    let support = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/support/lib.rs");
    source += &format!("const SUBJECTS: &[Subject] = &[{subjects}];\n");
    source += &format!("#[allow(dead_code)] #[path = {support:?}] mod support;\n");
    source += include_str!("pair_effects.rs");
    rustc(name, &source)
}

#[test]
fn allowed_pairs_compile_alone_with_a_warning_only_for_an_option_that_does_nothing() {
    let cases: Vec<_> = Case::all().filter(Case::is_allowed).collect();
    let mut check = program("bare_pairs", &cases);
    let output = check.args(["--emit=metadata", "--error-format=json"]).output().unwrap();
    let diagnostics = json_lines(std::str::from_utf8(&output.stderr).unwrap());
    stdout_of(output);

    let mut warnings = Vec::new();
    for diagnostic in &diagnostics {
        let Some(line) = diagnostic["spans"][0]["line_start"].as_u64() else { continue };
        let message = diagnostic["message"].as_str().unwrap();
        let option = message.split_once("` does nothing").expect(message).0.rsplit('`').next();
        warnings.push((line, option.unwrap()));
    }
    warnings.sort_unstable();
    let idle = |(line, case): (u64, &Case)| {
        let needs = [
            ("stale", "ttl ttl_argument idle expires track handle"),
            ("weight", "capacity handle"),
        ];
        let lacks = |needs: &str| !needs.split(' ').any(|needed| case.has(needed));
        needs.map(|(option, needs)| (case.has(option) && lacks(needs)).then_some((line, option)))
    };
    assert_eq!(warnings, (1..).zip(&cases).flat_map(idle).flatten().collect::<Vec<_>>());
}

#[test]
fn both_options_of_an_allowed_pair_have_their_effect() {
    let allowed = Case::all().filter(Case::is_allowed);
    let cases: Vec<_> = allowed.map(Case::with_companions).collect();
    stdout_of(program("pairs", &cases).output().unwrap());
    let passed = stdout_of(Command::new(scratch("pairs")).output().unwrap());
    assert_eq!(passed.trim(), cases.len().to_string());
}

#[test]
fn refused_pairs_get_an_error_that_names_both_sides() {
    let cases: Vec<_> = Case::all().filter(|case| !case.is_allowed()).collect();
    let mut check = program("refused_pairs", &cases);
    let check = check.args(["--emit=metadata", "--error-format=json"]);
    let diagnostics = String::from_utf8(check.output().unwrap().stderr).unwrap();

    let mut errors = BTreeMap::<u64, Vec<String>>::new();
    for diagnostic in json_lines(&diagnostics) {
        let line = diagnostic["spans"][0]["line_start"].as_u64();
        if let Some(line) = line.filter(|_| diagnostic["level"] == "error") {
            let message = diagnostic["message"].to_string();
            errors.entry(line).or_default().push(message);
        }
    }
    let mut wrong = Vec::new();
    for (line, case) in (1..).zip(&cases) {
        let errors = errors.remove(&line).unwrap_or_default();
        let explains = |error: &String| {
            let named = |name: &&str| error.contains(name) || error.contains(word(name));
            case.conflicts().iter().any(|sides| sides.iter().all(named))
        };
        if !errors.iter().any(explains) {
            wrong.push(format!("{}: {errors:?}", case.module()));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    assert!(errors.is_empty(), "errors outside the cases: {errors:?}");
}
