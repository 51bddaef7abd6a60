//! Every shape of function. The packages in `tests/editions` build this on older editions too.

use std::fmt::{Debug, Display};
use std::future::Future;
use std::hash::Hash;
use std::marker::PhantomData;
use std::num::ParseIntError;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;

use memo_runtime::memoize;

use crate::run;
use crate::support::{Log, elsewhere, finish, pause};

#[test]
fn no_arguments() {
    #[memoize]
    fn f() -> usize {
        run!()
    }
    let pointer: fn() -> usize = f;
    assert_eq!([f(), pointer()], [1, 1]);
}

#[test]
fn twenty_arguments_are_each_in_the_key() {
    macro_rules! check {
        ($($name:ident)*) => {
            #[memoize]
            #[allow(clippy::too_many_arguments)]
            fn twenty($($name: u8),*) -> (usize, [u8; 20]) {
                (run!(), [$($name),*])
            }
            for position in (0..20).chain(0..20) {
                let mut arguments = [0; 20];
                arguments[position] = 1;
                let [$($name),*] = arguments;
                assert_eq!(twenty($($name),*), (position + 1, arguments));
            }
        };
    }
    check!(a b c d e f g h i j k l m n o p q r s t);
}

#[test]
fn patterns_bind_as_usual_and_whole_arguments_are_in_the_key() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Point {
        x: u8,
        y: u8,
    }
    #[memoize]
    fn f(mut n: u8, _: u8, (a, _): (u8, u8), Point { x, .. }: Point, &[z]: &[u8; 1]) -> [usize; 2] {
        n += a + x + z;
        [run!(), n.into()]
    }
    let call = |wild, b, y| f(1, wild, (2, b), Point { x: 3, y }, &[4]);
    assert_eq!([call(0, 0, 0), call(0, 0, 0)], [[1, 10]; 2]);
    assert_eq!([call(1, 0, 0), call(0, 1, 0), call(0, 0, 1)], [[2, 10], [3, 10], [4, 10]]);
}

#[test]
fn patterns_work_in_methods_and_async_functions() {
    struct Adder;
    impl Adder {
        #[memoize(skip(self))]
        fn add(&self, mut n: usize, _: u8, (a, b): (usize, usize)) -> usize {
            n += a + b;
            n + run!()
        }
    }
    #[memoize]
    async fn add(mut n: usize, _: u8, whole @ (a, _): (usize, usize)) -> usize {
        n += a + whole.1;
        n + run!()
    }
    assert_eq!([0, 0, 1].map(|wild| Adder.add(10, wild, (20, 30))), [61, 61, 62]);
    assert_eq!([0, 0, 1].map(|wild| finish(add(10, wild, (20, 30)))), [61, 61, 62]);
}

#[test]
fn options_see_the_names_that_patterns_bind() {
    #[memoize(key = a)]
    fn f((a, b): (String, String)) -> String {
        a + &b
    }
    assert_eq!(["1", "2"].map(|b| f(("a".into(), b.into()))), ["a1", "a1"]);
}

#[test]
fn cfg_applies_to_the_function_and_to_arguments() {
    #[memoize]
    #[cfg(not(test))]
    fn f(_: Missing) -> Missing {}
    #[cfg(test)]
    #[memoize(handle)]
    fn f(#[cfg(not(test))] n: Missing, #[cfg(test)] n: u8, #[cfg(not(test))] _: u8) -> usize {
        usize::from(n) + run!()
    }
    assert_eq!([f(10), f(10), f(20)], [11, 11, 22]);
    assert_eq!(f::peek(10), Some(11));
}

#[test]
fn arguments_may_have_any_name() {
    #[memoize(handle, skip(r#fn))]
    fn f(key: u8, cache: u8, r#type: u8, r#fn: u8, value: u8, f: u8, site: u8) -> ([u8; 7], usize) {
        ([key, cache, r#type, r#fn, value, f, site], run!())
    }
    let expected = ([1, 2, 3, 4, 5, 6, 7], 1);
    assert_eq!([4, 0].map(|n| f(1, 2, 3, n, 5, 6, 7)), [expected; 2]);
    f::prime(0, 0, 0, 0, 0, 0, expected);
    assert_eq!(f(0, 0, 0, 0, 0, 0, 0), expected);
}

#[test]
fn the_function_may_have_a_raw_name() {
    #[memoize(handle)]
    fn r#match(n: u8) -> u8 {
        n
    }
    assert_eq!((r#match(1), r#match::peek(1)), (1, Some(1)));
}

#[test]
fn recursion_runs_each_key_once() {
    #[memoize(handle)]
    fn fib(n: u64) -> u64 {
        if n < 2 { n } else { fib(n - 1) + fib(n - 2) }
    }
    assert_eq!(elsewhere(|| fib(90)), 2_880_067_194_370_816_120);
    assert_eq!(fib::stats().misses, 91);
}

#[test]
fn mutual_recursion_runs_each_key_once() {
    static RAN: Log<u8> = Log::new();
    #[memoize]
    fn even(n: u8) -> bool {
        RAN.push(n);
        n == 0 || odd(n - 1)
    }
    #[memoize]
    fn odd(n: u8) -> bool {
        RAN.push(n);
        n != 0 && even(n - 1)
    }
    assert!(even(2) && even(4) && odd(3));
    assert_eq!(RAN.take(), [2, 1, 0, 4, 3]);
}

#[test]
fn boxed_async_recursion_runs_each_key_once() {
    #[memoize(handle)]
    async fn fib(n: u64) -> u64 {
        pause().await;
        match n {
            0 | 1 => n,
            _ => Box::pin(fib(n - 1)).await + sendable(n - 2).await,
        }
    }
    fn sendable(n: u64) -> Pin<Box<dyn Future<Output = u64> + Send>> {
        Box::pin(fib(n))
    }
    assert_eq!(finish(fib(50)), 12_586_269_025);
    assert_eq!(fib::stats().misses, 51);
}

/// The promise is for optimized builds and a spawned thread's 2 MiB. Debug frames are larger, and get
/// a stack to match.
#[test]
fn recursion_ten_thousand_deep_fits_the_stack() {
    const MIB: usize = if cfg!(debug_assertions) { 128 } else { 2 };
    #[memoize]
    fn plain(n: u64) -> u64 {
        if n == 0 { 0 } else { n + plain(n - 1) }
    }
    #[memoize(capacity = 100, ttl = "1h")]
    fn bounded(n: u64) -> u64 {
        if n == 0 { 0 } else { n + bounded(n - 1) }
    }
    #[memoize(capacity = 100, ttl = "1h")]
    fn labelled(label: &str, n: u64) -> Result<u64, String> {
        Ok(if n == 0 { 0 } else { n + labelled(label, n - 1)? })
    }
    #[memoize(local)]
    fn local(n: u64) -> u64 {
        if n == 0 { 0 } else { n + local(n - 1) }
    }
    #[memoize(scoped)]
    fn scoped(n: u64) -> u64 {
        if n == 0 { 0 } else { n + scoped(n - 1) }
    }
    #[derive(Default)]
    struct Solver(memo_runtime::Cache<u64, u64>);
    impl Solver {
        #[memoize(skip(self))]
        fn method(&self, n: u64) -> u64 {
            if n == 0 { 0 } else { n + self.method(n - 1) }
        }
        #[memoize(cache = self.0)]
        fn in_field(&self, n: u64) -> u64 {
            if n == 0 { 0 } else { n + self.in_field(n - 1) }
        }
    }
    // An overflow ends the process, with a message that names the thread.
    let check = |shape: &str, sum: fn(u64) -> u64| {
        let thread = std::thread::Builder::new().name(shape.to_owned()).stack_size(MIB << 20);
        assert_eq!(thread.spawn(move || sum(10_000)).unwrap().join().unwrap(), 50_005_000);
    };
    check("plain", plain);
    check("ttl and capacity", bounded);
    check("&str and Result", |n| labelled("sum", n).unwrap());
    check("local", local);
    check("scoped", scoped);
    check("method", |n| Solver::default().method(n));
    check("cache in a field", |n| Solver::default().in_field(n));
}

#[test]
fn early_return_and_the_question_mark_leave_only_the_body() {
    #[derive(Debug, PartialEq)]
    struct Bad;
    impl From<ParseIntError> for Bad {
        fn from(_: ParseIntError) -> Self {
            Bad
        }
    }
    macro_rules! check {
        ($($asyncness:ident)?, $finish:expr) => {{
            struct Parser;
            impl Parser {
                #[memoize(skip(self))]
                $($asyncness)? fn method(&self, text: &str) -> Result<usize, Bad> {
                    if text.parse::<u8>()? == 0 {
                        return Ok(run!());
                    }
                    Ok(0)
                }
            }
            #[memoize]
            $($asyncness)? fn free(text: &str) -> Result<usize, Bad> {
                if text.parse::<u8>()? == 0 {
                    return Ok(run!());
                }
                Ok(0)
            }
            let expected = [Ok(1), Ok(1), Ok(0), Err(Bad)];
            assert_eq!(["0", "0", "1", "x"].map(|text| $finish(free(text))), expected);
            assert_eq!(["0", "0", "1", "x"].map(|text| $finish(Parser.method(text))), expected);
        }};
    }
    check!(, std::convert::identity);
    check!(async, finish);
}

#[test]
fn returned_values_are_coerced() {
    type Shown = Arc<dyn Display + Send + Sync>;
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Shower;
    impl Shower {
        #[memoize]
        fn method(&self, early: bool) -> Shown {
            if early {
                return Arc::new(run!());
            }
            Arc::new("late")
        }
        #[memoize]
        async fn later(&self, early: bool) -> Shown {
            if early {
                return Arc::new(run!());
            }
            Arc::new("late")
        }
    }
    #[memoize]
    fn slice() -> &'static [u8] {
        &[1, 2]
    }
    for (early, text) in [(true, "1"), (true, "1"), (false, "late")] {
        assert_eq!(Shower.method(early).to_string(), text);
        assert_eq!(finish(Shower.later(early)).to_string(), text);
    }
    assert_eq!(slice(), [1, 2]);
}

#[test]
fn impl_trait_in_argument_position() {
    #[memoize]
    fn whole(_item: impl Hash + Eq + Clone + Send + Sync + 'static) -> usize {
        run!()
    }
    #[memoize(key = text.as_ref())]
    fn viewed(text: impl AsRef<str>) -> usize {
        run!()
    }
    assert_eq!([whole(1_u8), whole(1_i8), whole(1_u8)], [1, 2, 1]);
    let local = String::from("a");
    assert_eq!([viewed("a"), viewed(local.as_str()), viewed("b")], [1, 1, 2]);
}

#[test]
fn impl_trait_in_return_position() {
    #[memoize]
    fn range(end: usize) -> impl Iterator<Item = usize> + Clone {
        run!()..end
    }
    #[memoize]
    async fn later(_n: u8) -> Result<impl Display + Clone, String> {
        Ok(run!())
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Maker;
    impl Maker {
        #[memoize]
        fn make(self) -> impl Display + Clone {
            run!()
        }
    }
    assert_eq!([range(4).sum::<usize>(), range(4).sum()], [6, 6]);
    assert_eq!([0, 0].map(|n| finish(later(n)).unwrap().to_string()), ["1", "1"]);
    assert_eq!([Maker, Maker].map(|maker| maker.make().to_string()), ["1", "1"]);
}

#[test]
fn lifetimes_generics_and_where_clauses() {
    #[memoize]
    fn f<'a, 'b: 'a, T, const N: usize>(_a: &'a str, _b: &'b str, item: &T) -> ([T; N], usize)
    where
        T: Hash + Eq + Copy + Send + Sync + 'static,
    {
        ([*item; N], run!())
    }
    #[memoize]
    async fn default<T: Default + Clone + Send + Sync + 'static>(_items: &[u8]) -> (T, usize) {
        (T::default(), run!())
    }
    let local = String::from("a");
    assert_eq!([f(&local, "b", &7), f("a", "b", &7)], [([7, 7], 1); 2]);
    assert_eq!(f("a", "b", &7), ([7], 2));
    assert_eq!([finish(default(&[1])), finish(default(&[1]))], [(0_u8, 1); 2]);
}

#[test]
fn self_is_an_argument_like_any_other() {
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Id(u8);
    impl Id {
        #[memoize]
        fn borrowed(&self) -> usize {
            run!()
        }
        #[memoize]
        fn owned(mut self) -> usize {
            self.0 += 1;
            assert_ne!(self.0, 0);
            run!()
        }
        #[memoize]
        fn shared(self: Arc<Self>) -> usize {
            run!()
        }
        #[memoize]
        async fn later(&self) -> usize {
            run!()
        }
        #[memoize(key = self.0)]
        fn keyed(&mut self) -> usize {
            self.0 += 1;
            run!()
        }
        #[memoize(skip(self))]
        fn skipped(&mut self) -> usize {
            self.0.into()
        }
    }
    for (id, run) in [(1, 1), (2, 2), (1, 1)] {
        assert_eq!([Id(id).borrowed(), Id(id).owned(), Id(id).keyed()], [run; 3]);
        assert_eq!([Arc::new(Id(id)).shared(), finish(Id(id).later())], [run; 2]);
        assert_eq!(Id(id).skipped(), 1);
    }
}

#[test]
fn associated_functions_see_self_and_the_generics_of_their_impl() {
    #[derive(Clone, Debug, PartialEq)]
    struct Made(usize);
    impl Made {
        const BASE: usize = 10;
        #[memoize]
        fn new(_seed: u8) -> Self {
            Made(run!())
        }
        #[memoize]
        fn in_a_macro() -> String {
            format!("{}", Self::BASE + run!())
        }
        #[memoize]
        fn plain() -> usize {
            run!()
        }
    }
    struct Holder<'a, Element>(PhantomData<&'a Element>);
    impl<'a, Element> Holder<'a, Element> {
        #[memoize]
        fn size() -> usize
        where
            Self:,
        {
            size_of::<Element>() + run!()
        }
        #[memoize]
        fn lifetime(_text: &'a str) -> usize {
            run!()
        }
    }
    for _ in 0..2 {
        assert_eq!((Made::new(0), Made::plain()), (Made(1), 1));
        assert_eq!(Made::in_a_macro(), "11");
        assert_eq!([Holder::<u8>::size(), Holder::<u64>::size()], [2, 10]);
        assert_eq!(Holder::<u8>::lifetime(&String::from("a")), 1);
    }
}

#[test]
fn trait_impls_and_default_methods() {
    trait Shape {
        const SIDES: usize;
        type Label: Debug;
        fn label(&self, n: u8) -> Self::Label;
        #[memoize(skip(self))]
        fn sides(&self) -> (usize, usize) {
            (Self::SIDES, run!())
        }
        #[memoize(skip(self))]
        async fn later(&self) -> (usize, usize) {
            (Self::SIDES, run!())
        }
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Polygon<const N: usize>;
    impl<const N: usize> Shape for Polygon<N> {
        const SIDES: usize = N;
        type Label = usize;
        #[memoize]
        fn label(&self, _n: u8) -> Self::Label {
            run!()
        }
    }
    for _ in 0..2 {
        assert_eq!([Polygon::<3>.sides(), Polygon::<4>.sides()], [(3, 1), (4, 2)]);
        assert_eq!([finish(Polygon::<3>.later()), finish(Polygon::<4>.later())], [(3, 1), (4, 2)]);
        assert_eq!([Polygon::<3>.label(0), Polygon::<4>.label(0)], [1, 2]);
    }
}

#[test]
fn a_default_method_that_names_no_self_is_still_one_per_implementor() {
    trait Counted {
        #[memoize]
        fn serial() -> usize {
            run!()
        }
    }
    impl Counted for u8 {}
    impl Counted for i8 {}
    assert_eq!([u8::serial(), i8::serial(), u8::serial()], [1, 2, 1]);
}

#[test]
fn a_future_is_send_when_its_body_is_and_need_not_be() {
    fn send<F: Send>(future: F) -> F {
        future
    }
    #[memoize(ttl = "1h", capacity = 2, tags = ["shapes", format!("shapes:{text}")])]
    async fn sendable(text: &str, _list: &[&str], _scale: Option<f64>) -> std::io::Result<usize> {
        pause().await;
        Ok(run!())
    }
    #[memoize(skip(shared))]
    async fn unsendable(shared: Rc<usize>) -> usize {
        pause().await;
        *shared
    }
    assert_eq!(["a", "a"].map(|text| finish(send(sendable(text, &[], None))).unwrap()), [1, 1]);
    assert_eq!([1, 2].map(|n| finish(unsendable(Rc::new(n)))), [1, 1]);
}

#[test]
fn a_future_is_send_although_its_error_is_not() {
    type Parsed = Result<usize, Box<dyn std::error::Error>>;
    fn answer(future: impl Future<Output = Parsed> + Send) -> Option<usize> {
        finish(future).ok()
    }
    #[memoize]
    async fn plain(text: &str) -> Parsed {
        pause().await;
        Ok(text.parse::<usize>()? + run!())
    }
    #[memoize(handle)]
    async fn handled(text: &str) -> Parsed {
        Ok(text.parse::<usize>()? + run!())
    }
    #[memoize]
    fn boxed(text: String) -> Pin<Box<dyn Future<Output = Parsed> + Send>> {
        Box::pin(async move { Ok(text.parse::<usize>()? + run!()) })
    }
    for (text, expected) in [("1", Some(2)), ("1", Some(2)), ("x", None)] {
        let answers = [answer(plain(text)), answer(handled(text)), answer(boxed(text.into()))];
        assert_eq!(answers, [expected; 3]);
    }
}

#[test]
fn a_future_does_nothing_until_it_is_polled() {
    #[memoize]
    async fn f() -> usize {
        run!()
    }
    let unpolled = f();
    assert_eq!([finish(f()), finish(unpolled)], [1, 1]);
}

#[test]
fn unsafe_and_extern_functions() {
    #[memoize(handle)]
    unsafe fn byte(text: &str, index: usize) -> (u8, usize) {
        // SAFETY: the caller keeps `index` in bounds.
        (unsafe { *text.as_bytes().get_unchecked(index) }, run!())
    }
    #[memoize]
    extern "C" fn foreign(_n: u8) -> usize {
        run!()
    }
    // SAFETY: 1 is in bounds.
    assert_eq!(unsafe { [byte("ab", 1), byte("ab", 1)] }, [(b'b', 1); 2]);
    let pointer: extern "C" fn(u8) -> usize = foreign;
    assert_eq!([pointer(0), pointer(0)], [1, 1]);
}

#[test]
fn memoized_functions_nest() {
    #[memoize]
    fn outer(n: u8) -> (usize, usize) {
        #[memoize]
        fn inner(_n: u8) -> usize {
            run!()
        }
        (run!(), inner(n / 2))
    }
    assert_eq!([0, 1, 0].map(outer), [(1, 1), (2, 1), (1, 1)]);
}

#[test]
fn macro_rules_may_supply_any_part() {
    macro_rules! define {
        ($(#[$meta:meta])* $name:ident($n:ident: $type:ty) -> $out:ty, $ttl:expr, $key:expr, $body:block) => {
            #[memoize(ttl = $ttl, key = ($key, n), handle)]
            $(#[$meta])*
            fn $name($n: $type, n: u8) -> $out $body
        };
    }
    macro_rules! memoized {
        ($item:item) => {
            #[memoize]
            $item
        };
    }
    define!(#[inline] f(n: &str) -> Result<usize, ()>, "1h", n.len(), { Ok(n.len() + run!()) });
    memoized! {
        fn whole(_text: &str) -> usize { run!() }
    }
    assert_eq!([f("a", 0), f("b", 0), f("a", 1)], [Ok(2), Ok(2), Ok(3)]);
    assert_eq!([whole("a"), whole("a")], [1, 1]);
}

#[test]
fn arguments_are_dropped_once_and_after_the_body() {
    static EVENTS: Log<&str> = Log::new();
    struct Guard;
    impl Drop for Guard {
        fn drop(&mut self) {
            EVENTS.push("drop");
        }
    }
    #[memoize(skip(_guard))]
    fn now(_guard: Guard) {
        EVENTS.push("body");
    }
    #[memoize(key = ())]
    async fn later(_: Guard) {
        EVENTS.push("body");
    }
    for expected in [&["body", "drop", "body", "drop"][..], &["drop", "drop"]] {
        now(Guard);
        finish(later(Guard));
        assert_eq!(EVENTS.take(), expected);
    }
}
