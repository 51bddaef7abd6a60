//! The attribute never panics, always emits the function, and gives one error for one mistake.

use fastrand::Rng;
use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use syn::{File, Item};

use crate::{fuzz, mutate, pick, stages};

/// Any of these go together on [`PLAIN`].
const AGREEABLE: &[&str] = &[
    "ttl = \"1h 30m\"",
    "capacity = limit::<u8, u16>() * 2",
    "key = (id.min(3), name.len())",
    "skip(db)",
    "cache_if = |v| v.len() < 9",
    "cache_errors",
    "refresh_if = id > 3",
    "idle = 60",
    "expires = |v: &Page<u8, u8>| v.life",
    "stale = Duration::from_secs(1)",
    "sweep = \"1m\"",
    "wait = 0",
    "weight = Vec::len",
    "policy = cost",
    "importance = |v| v.rank",
    "on_evict = |key, v, cause| log(key, v, cause)",
    "handle",
    "name = \"pages\"",
    "tags = [\"users\", format!(\"user:{id}\")]",
    "clock = &CLOCK",
    "hasher = RandomState::new()",
    "crate = ::renamed::memo",
];

const OTHERS: &[&str] = &[
    "last",
    "last, eq = |old, new| old == new",
    "local",
    "scoped",
    "stale = 1, background_local = |job| spawn(job)",
    "track",
    "callback = done",
    "cache = self.field",
    "handle = r#Type",
    "store = STORE, name = \"n\", version = 2",
    "skip(self)",
    "skip(r#type, id)",
    "key = ()",
    "policy = lru",
];

/// Each is one mistake.
const MISTAKES: &[&str] = &[
    "ttl",
    "ttl =",
    "ttl = \"5 parsecs\"",
    "ttl = -1",
    "ttl = 1.5",
    "ttl = 30s",
    "ttl(5)",
    "ttl: 5",
    "capacity = -1",
    "capacity = \"9\"",
    "capacity = 1 2",
    "capacity = id",
    "key = \"id\"",
    "key = id +",
    "key = name[0, 1]",
    "skip",
    "skip = db",
    "skip(db db)",
    "skip(nothing)",
    "cache_errors = true",
    "policy = fifo",
    "tags = \"users\"",
    "handle = 7",
    "handle = self",
    "handle = Self",
    "callback = crate",
    "crate = 7",
    "crate = Self",
    "crate = renamed::Self",
    "on_evict = |key, v, cause|",
    "on_evict(|key, v, cause| ())",
    "on_evict |key, v, cause| ()",
    "on_evict: |_, key, cause| ()",
    "on_evicted = |key, v, cause| ()",
    "on_evicted = |id, name, cause| ()",
    "on_evicted = |_key, weight: &u8, cause| ()",
    "size = limit::<u8, u16>()",
    "ty = HashMap<Key, Value>",
    "ty = Map<u8, Size, Time>",
    "TimeToLive: Duration::from_secs(2)",
    "sync_writes",
    "eq = |old, new| old == new",
    "version = 2",
    "42",
    "\"ttl\" = 5",
];

const PLAIN: &str = "pub fn f(db: &Db, id: u64, name: &str) -> Result<Page, Error> { db.page(id) }";

const FUNCTIONS: &[&str] = &[
    PLAIN,
    "fn f() {}",
    "async fn f<'a>(db: &'a Db, mut id: u64, r#type: Option<&'a str>) -> u8 { 1 }",
    "#[inline] #[expect(unused)] fn f(&self, (id, _): (u8, u8), _: f64) -> Self { #![allow(x)] 1 }",
    "fn f(self: Arc<Self>, #[cfg(unix)] id: u8, db: &mut Db) -> impl Clone + use<> { 1 }",
    "pub(crate) unsafe extern \"C\" fn f<T: Hash, const N: usize>(id: [T; N]) -> T where T: Eq {}",
    "fn f(id: u8, done: impl FnOnce(Result<u8, E>) + Send + 'static) { done(1) }",
    "fn f<F>(db: Db, done: F) where F: FnOnce(u8) + Send + 'static {}",
    "fn f(id: impl Into<u8>, done: Box<dyn FnOnce(Vec<u8>) + Send>) {}",
    "fn f<'a>(&'a mut self, id: u8) -> Pin<Box<dyn Future<Output = u8> + Send + 'a>> { go() }",
    "fn f(name: &str, id @ 1..: u8, ref db: T) -> impl Future<Output = Result<u8, &str>> { go() }",
    "fn f(name: Cow<'_, str>, id: &[&str]) -> BoxFuture<'static, fn(&u8) -> &u8> { go() }",
];

const STRAY: &str = "
    , , , = = | || & < > :: : ; . .. ... -> => - + * ! ? # $ @ _ 'a 'static () [] {} (,) [,]
    0 1.5 99999999999999999999999999999999999999999 1u128 \"\" \"1s\" b\"1s\" c\"1s\" 'x' true
    self Self super crate r#fn r#key fn async const unsafe mut ref impl dyn where for move let
    if match id db done T é ttl key skip handle cache callback last tags policy Result Future
";

fn tokens(text: &str) -> TokenStream {
    text.parse().unwrap()
}

/// Changes tokens at one depth, or wraps one invisibly, as `macro_rules!` does.
fn damage(rng: &mut Rng, stream: TokenStream) -> TokenStream {
    let mut trees: Vec<TokenTree> = stream.into_iter().collect();
    let at = rng.usize(..=trees.len());
    match trees.get(at) {
        Some(TokenTree::Group(group)) if rng.u8(..4) != 0 => {
            trees[at] = Group::new(group.delimiter(), damage(rng, group.stream())).into();
        }
        Some(tree) if rng.u8(..8) == 0 => {
            trees[at] = Group::new(Delimiter::None, tree.clone().into()).into();
        }
        _ => {
            let stray: Vec<&str> = STRAY.split_whitespace().collect();
            let alphabet = [(); 3].map(|()| tokens(pick(rng, &stray)));
            let mut parts: Vec<TokenStream> = trees.into_iter().map(TokenStream::from).collect();
            mutate(rng, &mut parts, &alphabet);
            return parts.into_iter().collect();
        }
    }
    trees.into_iter().collect()
}

fn mix(rng: &mut Rng, all: &[&'static str], most: usize) -> Vec<&'static str> {
    let mut all = all.to_vec();
    rng.shuffle(&mut all);
    all.truncate(rng.usize(..=most));
    all
}

fn any_options(rng: &mut Rng) -> TokenStream {
    let mut options = [mix(rng, AGREEABLE, 3), mix(rng, OTHERS, 2)].concat();
    rng.shuffle(&mut options);
    tokens(&options.join(", "))
}

/// The attribute's arguments and its item, shown as they would be written.
struct Input(TokenStream, TokenStream);

impl std::fmt::Debug for Input {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "#[memoize({})] {}", self.0, self.1)
    }
}

impl Input {
    fn expand(&self) -> TokenStream {
        stages::run(self.0.clone(), self.1.clone())
    }

    /// The messages of its expansion, which must be Rust and still have the function.
    fn errors(&self) -> Vec<String> {
        let expansion = self.expand();
        let file: File = syn::parse2(expansion.clone())
            .unwrap_or_else(|error| panic!("{error}, in the expansion {expansion}"));
        assert!(file.items.iter().any(|item| matches!(item, Item::Fn(_))), "{expansion}");
        let message = |item: Item| match item {
            Item::Macro(error) => Some(error.mac.parse_body::<syn::LitStr>().unwrap().value()),
            _ => None,
        };
        let errors: Vec<String> = file.items.into_iter().filter_map(message).collect();
        for error in &errors {
            assert!(error.contains("; "), "{error:?} does not name a problem and then a fix");
        }
        errors
    }
}

#[test]
fn options_that_agree_expand_without_an_error() {
    let input = |rng: &mut Rng| Input(tokens(&mix(rng, AGREEABLE, 22).join(",")), tokens(PLAIN));
    fuzz(200, input, |input| assert_eq!(input.errors(), [""; 0]));
}

#[test]
fn one_mistake_among_good_options_gives_one_error() {
    let name = |option: &'static str| option.split(|c: char| !c.is_alphabetic() && c != '_').next();
    let input = |rng: &mut Rng| {
        let (mistake, mut options) = (pick(rng, MISTAKES), mix(rng, AGREEABLE, 5));
        options.retain(|option| name(option) != name(mistake));
        options.insert(rng.usize(..=options.len()), mistake);
        Input(tokens(&options.join(", ")), tokens(PLAIN))
    };
    fuzz(1500, input, |input| assert_eq!(input.errors().len(), 1, "{:?}", input.errors()));
}

#[test]
fn any_options_leave_a_function_and_errors_that_name_a_fix() {
    let input = |rng: &mut Rng| {
        let options = any_options(rng);
        let options = if rng.u8(..4) == 0 { options } else { damage(rng, options) };
        Input(options, tokens(pick(rng, FUNCTIONS)))
    };
    fuzz(4000, input, |input| drop(input.errors()));
}

#[test]
fn a_damaged_function_causes_no_panic_and_is_not_swallowed() {
    let input = |rng: &mut Rng| {
        let (options, function) = (any_options(rng), tokens(pick(rng, FUNCTIONS)));
        Input(if rng.bool() { options } else { TokenStream::new() }, damage(rng, function))
    };
    fuzz(6000, input, |input| {
        let (expansion, item) = (input.expand().to_string(), input.1.to_string());
        assert!(expansion.contains("__private") || expansion.ends_with(&item), "{expansion}");
    });
}
