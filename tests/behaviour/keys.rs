//! What makes two calls the same. Promise 1.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::{CStr, OsStr};
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::{Cause, Identity, memoize};

use crate::run;
use crate::support::{Log, Token, finish};

/// For each type: the values are distinct keys, and each hits when it is built again.
macro_rules! distinct_keys {
    ($($name:ident: $type:ty = $($value:expr),+;)*) => {$(
        #[test]
        fn $name() {
            #[memoize]
            fn alone(_argument: $type) -> usize {
                run!()
            }
            #[memoize]
            async fn beside(_other: u8, _argument: $type) -> usize {
                run!()
            }
            let round = || [$((alone($value), finish(beside(0, $value)))),+];
            for (run, answers) in (1..).zip(round()).chain((1..).zip(round())) {
                assert_eq!(answers, (run, run));
            }
        }
    )*};
}

#[derive(Clone, Hash, PartialEq, Eq)]
struct User {
    id: u32,
    name: String,
}

fn user(id: u32, name: &str) -> User {
    let name = name.to_owned();
    User { id, name }
}

mod works_unaided {
    use super::*;

    const NAN: f64 = f64::NAN;

    distinct_keys! {
        integer: i128 = 0, -1, 1 << 64;
        string: String = String::new(), "a".into();
        own_type: User = user(1, "a"), user(1, "b");
        borrowed_own_type: &User = &user(1, "a"), &user(2, "a");
        borrowed_integer: &u8 = &1, &2;
        borrowed_str: &str = "", "a", &"a".repeat(100);
        borrowed_slice: &[u8] = &[], &[0], &[0, 0];
        borrowed_array: &[u8; 2] = &[0, 1], &[1, 0];
        borrowed_path: &Path = Path::new("a"), Path::new("a/b");
        borrowed_os_str: &OsStr = OsStr::new("a"), OsStr::new("b");
        borrowed_c_str: &CStr = c"a", c"b";
        borrowed_map: &BTreeMap<u8, u8> = &BTreeMap::new(), &[(1, 2)].into();
        shared_str: Arc<str> = "a".into(), "b".into();
        owned_vec: Vec<u8> = [1].into(), [2].into();
        static_str: &'static str = "a", "b";
        optional_str: Option<&str> = None, Some(""), Some(&String::from("a"));
        optional_own_type: Option<&User> = None, Some(&user(1, "a")), Some(&user(1, "b"));
        slice_of_strs: &[&str] = &[], &[""], &["ab", "c"], &["a", "bc"];
        slice_of_strings: &[String] = &[], &[String::new()];
        cow: Cow<'_, str> = Cow::Borrowed("a"), Cow::Owned("b".into());
        double: f64 = 0.0, -0.0, NAN, -NAN, f64::INFINITY;
        single: f32 = 0.0, -0.0, f32::NAN;
        borrowed_float: &f64 = &0.0, &-0.0, &NAN;
        float_slice: &[f64] = &[], &[0.0], &[-0.0], &[NAN, NAN];
        float_array: [f32; 2] = [0.0, 1.0], [-0.0, 1.0], [f32::NAN, 1.0];
        float_vec: Vec<f64> = vec![], vec![0.0], vec![-0.0], vec![NAN];
        optional_float: Option<f64> = None, Some(0.0), Some(-0.0), Some(NAN);
        float_tuple: (f64, u8, &str) = (0.0, 1, "a"), (-0.0, 1, "a"), (NAN, 1, "a"), (NAN, 1, "");
        nested_floats: &[(f64, Option<f32>)] = &[(NAN, None)], &[(NAN, Some(f32::NAN))];
    }
}

#[test]
fn a_borrowed_and_an_owned_cow_are_one_key() {
    #[memoize]
    fn f(_text: Cow<str>) -> usize {
        run!()
    }
    assert_eq!([f("a".into()), f(String::from("a").into())], [1, 1]);
}

#[test]
fn arguments_are_not_joined_as_text() {
    #[memoize]
    fn f(_left: &str, _right: &str) -> usize {
        run!()
    }
    let runs = [f("a,", "b"), f("a", ",b"), f("b", "a,"), f("a,", "b")];
    assert_eq!(runs, [1, 2, 3, 1]);
}

#[test]
fn keys_with_equal_hashes_are_told_apart() {
    #[derive(Clone, Copy, PartialEq, Eq)]
    struct Colliding(usize);
    impl Hash for Colliding {
        fn hash<H: Hasher>(&self, _: &mut H) {}
    }
    #[memoize]
    fn unbounded(_key: Colliding) -> usize {
        run!()
    }
    #[memoize(capacity = 200)]
    fn bounded(_key: Colliding) -> usize {
        run!()
    }
    for n in (1..=200).cycle().take(600) {
        assert_eq!([unbounded(Colliding(n)), bounded(Colliding(n))], [n, n]);
    }
}

#[test]
fn the_users_hasher_is_used_and_may_be_a_poor_one() {
    static HASHED: Log<()> = Log::new();
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            HASHED.push(());
            0
        }
    }
    #[memoize(hasher = BuildHasherDefault::<Constant>::default())]
    fn f(_text: &str) -> usize {
        run!()
    }
    assert_eq!([f("a"), f("b"), f("a"), f("b")], [1, 2, 1, 2]);
    assert!(HASHED.take().len() >= 2);
}

#[test]
fn the_stored_key_is_the_owned_form() {
    static KEYS: Log<String> = Log::new();
    fn note(key: &impl std::fmt::Debug) {
        KEYS.push(format!("{key:?}"));
    }
    #[memoize(handle, on_evict = |key: &(), _, _: Cause| note(key))]
    fn none() {}
    #[memoize(handle, on_evict = |key: &String, _, _| note(key))]
    fn one(_text: &str) {}
    #[memoize(handle, on_evict = |key: &(String, u32), _, _| note(key))]
    fn two(_text: &str, _number: u32) {}
    none();
    one("a");
    two("a", 1);
    none::clear();
    one::clear();
    two::clear();
    assert_eq!(KEYS.take(), ["()", "\"a\"", "(\"a\", 1)"]);
}

#[test]
fn the_key_is_cloned_only_on_a_miss() {
    static CLONES: Log<()> = Log::new();
    #[derive(Hash, PartialEq, Eq)]
    struct Key;
    impl Clone for Key {
        fn clone(&self) -> Self {
            CLONES.push(());
            Key
        }
    }
    #[memoize]
    fn f(_borrowed: &Key, _owned: Key) -> usize {
        run!()
    }
    f(&Key, Key);
    assert!(!CLONES.take().is_empty());
    assert_eq!([f(&Key, Key), f(&Key, Key), CLONES.take().len()], [1, 1, 0]);
}

#[test]
fn the_key_is_the_arguments_before_the_body_changed_them() {
    #[memoize]
    fn f(mut items: Vec<u8>) -> usize {
        items.push(0);
        run!()
    }
    #[memoize(key = *counter)]
    fn bump(counter: &mut u32) -> usize {
        *counter += 1;
        run!()
    }
    assert_eq!([f(vec![]), f(vec![0]), f(vec![])], [1, 2, 1]);
    assert_eq!([bump(&mut 0), bump(&mut 1), bump(&mut 0)], [1, 2, 1]);
}

#[test]
fn a_key_expression_chooses_the_key() {
    #[memoize(key = user.id)]
    fn by_field(user: &User) -> String {
        user.name.clone()
    }
    #[memoize(key = (a.min(b), a.max(b)))]
    fn unordered(a: u32, b: u32) -> usize {
        run!()
    }
    #[memoize(key = name.to_lowercase())]
    fn folded(name: &str) -> usize {
        run!()
    }
    #[memoize(key = (name.trim(), scale))]
    fn borrowing(name: &str, scale: f64) -> usize {
        run!()
    }
    let names = [user(1, "a"), user(1, "b"), user(2, "c")].map(|user| by_field(&user));
    assert_eq!(names, ["a", "a", "c"]);
    assert_eq!([(1, 2), (2, 1), (2, 2)].map(|(a, b)| unordered(a, b)), [1, 1, 2]);
    assert_eq!(["Ab", "aB", "b"].map(folded), [1, 1, 2]);
    assert_eq!([" a", "a ", "b"].map(|name| borrowing(name, f64::NAN)), [1, 1, 2]);
}

#[test]
fn a_key_expression_moves_no_argument() {
    #[memoize(key = text)]
    fn whole(text: String, suffix: &str) -> String {
        text + suffix
    }
    #[memoize(key = user.name)]
    fn field(user: User) -> User {
        user
    }
    #[memoize(key = (left, user.name))]
    fn tuple(left: String, user: User) -> (String, User) {
        (left, user)
    }
    assert_eq!([whole("a".into(), "1"), whole("a".into(), "2")], ["a1"; 2]);
    assert_eq!([1, 2].map(|id| field(user(id, "a")).id), [1, 1]);
    assert_eq!([1, 2].map(|id| tuple("a".into(), user(id, "a")).1.id), [1, 1]);
}

#[test]
fn a_key_expression_is_evaluated_once_a_call() {
    static EVALUATED: Log<u8> = Log::new();
    #[memoize(key = { EVALUATED.push(n); n })]
    fn f(n: u8) -> usize {
        run!()
    }
    assert_eq!([7, 7, 8].map(f), [1, 1, 2]);
    assert_eq!(EVALUATED.take(), [7, 7, 8]);
}

#[test]
fn skipped_arguments_need_no_traits_and_may_be_mutable() {
    struct Connection(Rc<usize>);
    #[memoize(skip(connection, log, step))]
    fn f(connection: &Connection, id: usize, log: &mut Vec<usize>, step: impl Fn()) -> usize {
        step();
        log.push(id);
        id + *connection.0
    }
    let mut log = Vec::new();
    let mut call = |base, id| f(&Connection(Rc::new(base)), id, &mut log, || ());
    assert_eq!([call(10, 1), call(20, 1), call(20, 2)], [11, 11, 22]);
    assert_eq!(log, [1, 2]);
}

#[test]
fn each_instantiation_has_its_own_entries() {
    #[memoize]
    fn size<T>() -> usize {
        size_of::<T>()
    }
    #[memoize]
    async fn times<const N: usize>(n: usize) -> usize {
        N * n
    }
    struct Wrapper<T, const N: usize>(T);
    impl<T, const N: usize> Wrapper<T, N> {
        #[memoize]
        fn bytes() -> usize {
            size_of::<T>() * N
        }
        #[memoize(skip(self))]
        fn name(&self) -> &'static str {
            std::any::type_name::<T>()
        }
    }
    for _ in 0..3 {
        assert_eq!([size::<u8>(), size::<u64>(), size::<&u8>()], [1, 8, size_of::<usize>()]);
        assert_eq!([finish(times::<2>(5)), finish(times::<3>(5))], [10, 15]);
        let bytes = [Wrapper::<u8, 1>::bytes, Wrapper::<u8, 3>::bytes, Wrapper::<u16, 1>::bytes];
        assert_eq!(bytes.map(|bytes| bytes()), [1, 3, 2]);
        assert_eq!([Wrapper::<_, 1>(0_u8).name(), Wrapper::<_, 1>(0_i8).name()], ["u8", "i8"]);
    }
}

#[test]
fn functions_with_one_name_and_signature_share_nothing() {
    let first = {
        #[memoize]
        fn f(n: u8) -> u8 {
            n + 1
        }
        f
    };
    #[memoize]
    fn f(n: u8) -> u8 {
        n + 2
    }
    assert_eq!([first(0), f(0), first(0), f(0)], [1, 2, 1, 2]);
}

#[test]
fn identity_compares_by_address_and_keeps_nothing_alive() {
    #[memoize(key = Identity::of(object))]
    fn f(object: &Arc<Token>) -> usize {
        run!()
    }
    let token = Token::default();
    let (a, b) = (Arc::new(token.clone()), Arc::new(token.clone()));
    assert_eq!([f(&a), f(&b), f(&Arc::clone(&a))], [1, 2, 1]);
    drop((a, b));
    assert_eq!(token.copies(), 0);
}

#[test]
fn identity_is_not_confused_by_a_reused_address() {
    #[memoize(key = Identity::of(&number))]
    fn f(number: Arc<usize>) -> usize {
        *number
    }
    assert!((0..1000).all(|n| f(Arc::new(n)) == n));
}

#[test]
fn an_identity_entry_is_freed_once_its_object_is_gone() {
    #[memoize(key = (Identity::of(object), 0), handle)]
    fn f(object: &Arc<str>, token: &Token) -> Token {
        token.clone()
    }
    let (token, kept) = (Token::default(), Arc::from("kept"));
    f(&kept, &token);
    for _ in 0..10_000 {
        f(&Arc::from("passing"), &token);
    }
    assert!(token.copies() < 1000, "{} are held", token.copies());
    f::cache().sweep();
    assert_eq!(token.copies(), 1);
}

#[test]
fn hits_alone_free_an_identity_entry_whose_object_is_gone() {
    #[memoize(capacity = 100, key = Identity::of(object))]
    fn f(object: &Arc<str>, token: &Token) -> Token {
        token.clone()
    }
    let (token, kept) = (Token::default(), Arc::from("kept"));
    f(&kept, &token);
    f(&Arc::from("passing"), &token);
    assert_eq!(token.copies(), 2);
    for _ in 0..100 {
        f(&kept, &token);
    }
    assert_eq!(token.copies(), 1);
}

#[test]
fn a_static_reference_is_a_key_even_if_its_target_cannot_be_cloned() {
    #[derive(Hash, PartialEq, Eq)]
    struct Table(u8);
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Id(u8);
    #[memoize(handle)]
    fn by_table(_table: &'static Table) -> usize {
        run!()
    }
    type Stored = (String, Id, Vec<(Id, f64)>);
    static OWNED: memo_runtime::Cache<Stored, usize> = memo_runtime::Cache::new();
    #[memoize(cache = OWNED)]
    fn cloned(_text: &'static str, _id: &'static Id, _mixed: &'static [(Id, f64)]) -> usize {
        run!()
    }
    assert_eq!([1, 2, 1].map(|n| by_table(Box::leak(Box::new(Table(n))))), [1, 2, 1]);
    assert_eq!(by_table::peek(&Table(2)), Some(2));
    assert_eq!(["a", "b", "a"].map(|text| cloned(text, &Id(1), &[(Id(1), 0.5)])), [1, 2, 1]);
}

mod static_references {
    use super::*;

    fn leak<T: ?Sized>(value: impl Into<Box<T>>) -> &'static T {
        Box::leak(value.into())
    }

    distinct_keys! {
        text: &'static str = leak::<str>("a"), leak::<str>("ab"), &"ab"[1..];
        path: &'static Path = leak::<Path>(Path::new("a")), Path::new("b");
        number: &'static u8 = leak::<u8>(1), &2;
        bytes: &'static [u8] = leak::<[u8]>([0]), &[], &[0, 0];
        floats: &'static [f64] = leak::<[f64]>([f64::NAN]), &[0.0], &[-0.0];
        words: &'static [&'static str] = leak::<[&str]>([leak::<str>("a"), "b"]), &["ab"], &["a"];
        rows: &'static [&[char]] = &[&['a'], &[]], &[&[], &['a']];
    }

    #[test]
    fn a_type_that_is_only_called_path_is_a_key_as_before() {
        #[derive(Clone, Hash, PartialEq, Eq)]
        struct Path(u8);
        #[memoize]
        fn f(_path: &'static Path) -> usize {
            run!()
        }
        assert_eq!([1, 2, 1].map(|n| f(leak::<Path>(Path(n)))), [1, 2, 1]);
    }

    #[test]
    fn they_are_owned_where_a_program_sees_the_stored_form() {
        static KEYS: Log<String> = Log::new();
        #[memoize(capacity = 1, on_evict = |key: &String, _, _| KEYS.push(key.clone()))]
        fn evicting(_text: &'static str) {}
        #[memoize(last, eq = |old: &Vec<u8>, new: &Vec<u8>| old.len() == new.len())]
        fn comparing(_bytes: &'static [u8]) -> usize {
            run!()
        }
        evicting("a");
        evicting("b");
        assert_eq!(KEYS.take(), ["a"]);
        assert_eq!([comparing(&[1]), comparing(&[2]), comparing(&[])], [1, 1, 2]);
    }
}

#[test]
fn a_type_with_a_lifetime_is_a_key_if_it_has_an_owned_form() {
    type Text<'a> = Cow<'a, str>;
    type Pair<'a> = (&'a str, u8);
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Word<'a>(&'a str);
    #[memoize(handle)]
    fn aliased(_text: Text<'_>, _pairs: &[Pair<'_>], _word: Word<'static>) -> usize {
        run!()
    }
    #[memoize]
    fn bounded<'a: 'static>(_word: Word<'a>) -> usize {
        run!()
    }
    for (text, run) in [("a", 1), ("a", 1), ("b", 2)] {
        assert_eq!([aliased(text.into(), &[(text, 0)], Word("")), bounded(Word(text))], [run; 2]);
    }
}
