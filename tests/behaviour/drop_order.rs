//! Arguments are dropped as they are without the attribute. Each function here is compared with the
//! same one without it. The packages in `tests/editions` build this on older editions too.

#![allow(
    clippy::manual_async_fn,
    clippy::toplevel_ref_arg,
    reason = "these shapes are the subject"
)]

use std::cell::{Cell, RefCell};
use std::future::Future;
use std::pin::Pin;

use memo_runtime::memoize;

use crate::support::{finish, panics, pause, start};

thread_local! {
    static EVENTS: RefCell<Vec<&'static str>> = const { RefCell::new(Vec::new()) };
    static FAILS: Cell<bool> = const { Cell::new(false) };
}

#[derive(Debug)]
pub struct Guard(pub &'static str);

impl Guard {
    pub fn touch(&self) -> u8 {
        EVENTS.with_borrow_mut(|events| events.push("touch"));
        assert!(!FAILS.get(), "the body fails");
        0
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        EVENTS.with_borrow_mut(|events| events.push(self.0));
    }
}

fn events<T>(action: impl FnOnce() -> T) -> Vec<&'static str> {
    EVENTS.take();
    action();
    EVENTS.take()
}

fn failing<T>(action: impl FnOnce() -> T) -> Vec<&'static str> {
    FAILS.set(true);
    let events = events(|| assert!(panics(action)));
    FAILS.set(false);
    events
}

/// `empty` has the signature of the other two, and an empty body.
pub fn compare(memoized: fn() -> u8, plain: fn() -> u8, empty: fn() -> u8) {
    assert_eq!(failing(memoized), failing(plain), "a panic");
    assert_eq!(events(memoized), events(plain), "a miss");
    assert_eq!(events(memoized), events(empty), "a hit");
}

/// As [`compare`]. Each body pauses once.
pub fn compare_async<A: Future, B: Future, C: Future>(
    memoized: fn() -> A,
    plain: fn() -> B,
    empty: fn() -> C,
) {
    let emptied = events(|| finish(empty()));
    assert_eq!(events(memoized), events(plain), "never polled");
    assert_eq!(events(|| start(memoized())), events(|| start(plain())), "a cancellation");
    assert_eq!(failing(|| finish(memoized())), failing(|| finish(plain())), "a panic");

    let (running, waiting) = (start(memoized()), start(memoized()));
    assert_eq!(events(|| drop(waiting)), emptied, "a cancelled wait");
    let (waiting, plain) = (start(memoized()), start(plain()));
    assert_eq!(events(|| finish(running)), events(|| finish(plain)), "a miss");
    assert_eq!(events(|| finish(waiting)), emptied, "a wait");
    assert_eq!(events(|| finish(memoized())), emptied, "a hit");
}

/// Every form of function, with these parameters, the arguments for them, and a body.
macro_rules! forms {
    ($name:ident($($parameters:tt)*) ($($argument:expr),*) { $($body:tt)* }) => {
        #[allow(unused_variables, unused_mut, reason = "an empty body uses nothing")]
        mod $name {
            use super::*;

            forms!(@free free [] compare [key = ()] ($($parameters)*) ($($argument),*) { $($body)* });
            forms!(@free handle [] compare [key = (), handle] ($($parameters)*) ($($argument),*) { $($body)* });
            forms!(@free local [] compare [key = (), local] ($($parameters)*) ($($argument),*) { $($body)* });
            forms!(@free free_async [async] compare_async [key = ()] ($($parameters)*) ($($argument),*) { pause().await; $($body)* });
            forms!(@free handle_async [async] compare_async [key = (), handle] ($($parameters)*) ($($argument),*) { pause().await; $($body)* });
            forms!(@method method [] compare (u8) ($($parameters)*) ($($argument),*) { $($body)* });
            forms!(@method method_async [async] compare_async (u8) ($($parameters)*) ($($argument),*) { pause().await; $($body)* });
            forms!(@method opaque_async [async] compare_async (impl Copy + Send + Sync) ($($parameters)*) ($($argument),*) { pause().await; $($body)* });

            #[test]
            fn with_source() {
                #[memoize(key = (), handle)]
                fn memoized($($parameters)*) -> u8 { $($body)* }
                fn plain($($parameters)*) -> u8 { $($body)* }
                fn empty($($parameters)*) -> u8 { 0 }
                compare(|| memoized::with_source($($argument),*).0, || plain($($argument),*), || empty($($argument),*));
            }

            #[test]
            fn opaque() {
                #[memoize(key = ())]
                fn memoized($($parameters)*) -> impl Into<u8> + Clone { $($body)* }
                fn plain($($parameters)*) -> u8 { $($body)* }
                fn empty($($parameters)*) -> u8 { 0 }
                compare(|| memoized($($argument),*).into(), || plain($($argument),*), || empty($($argument),*));
            }

            #[test]
            fn statements_before_a_future() {
                #[memoize(key = ())]
                fn memoized($($parameters)*) -> impl Future<Output = u8> { std::future::ready({ $($body)* }) }
                fn plain($($parameters)*) -> impl Future<Output = u8> { std::future::ready({ $($body)* }) }
                fn empty($($parameters)*) -> u8 { 0 }
                compare(|| finish(memoized($($argument),*)), || finish(plain($($argument),*)), || empty($($argument),*));
            }

            #[test]
            fn callback() {
                #[memoize(key = (), callback = done)]
                fn memoized($($parameters)*, done: impl FnOnce(u8) + Send + 'static) { done({ $($body)* }) }
                fn plain($($parameters)*, done: impl FnOnce(u8) + Send + 'static) { done({ $($body)* }) }
                fn empty($($parameters)*) -> u8 { 0 }
                compare(|| { memoized($($argument),*, drop); 0 }, || { plain($($argument),*, drop); 0 }, || empty($($argument),*));
            }
        }
    };
    (@free $test:ident [$($async:tt)?] $compare:ident [$($options:tt)*] $parameters:tt $arguments:tt $body:tt) => {
        #[test]
        fn $test() {
            #[memoize($($options)*)]
            $($async)? fn memoized $parameters -> u8 $body
            $($async)? fn plain $parameters -> u8 $body
            $($async)? fn empty $parameters -> u8 { 0 }
            $compare(|| memoized $arguments, || plain $arguments, || empty $arguments);
        }
    };
    (@method $test:ident [$($async:tt)?] $compare:ident ($($output:tt)*) ($($parameters:tt)*) $arguments:tt $body:tt) => {
        #[test]
        fn $test() {
            struct Owner { _guard: Guard }
            impl Owner {
                #[memoize(key = ())]
                $($async)? fn memoized(self, $($parameters)*) -> $($output)* $body
                $($async)? fn plain(self, $($parameters)*) -> $($output)* $body
                $($async)? fn empty(self, $($parameters)*) -> u8 { 0 }
            }
            fn owner() -> Owner {
                Owner { _guard: Guard("self") }
            }
            $compare(|| owner().memoized $arguments, || owner().plain $arguments, || owner().empty $arguments);
        }
    };
}

forms!(names(a: Guard, _b: Guard, _: Guard, n: u8, mut d: Guard, e: Guard)
    (Guard("a"), Guard("b"), Guard("c"), 0, Guard("d"), Guard("e"))
{
    let _local = Guard("local");
    d.touch() + a.touch() + Guard("temporary").touch() + n
});

forms!(patterns(a: Guard, (b, _, d): (Guard, Guard, Guard), ref e: Guard, [ref mut f, g]: [Guard; 2])
    (Guard("a"), (Guard("b"), Guard("c"), Guard("d")), Guard("e"), [Guard("f"), Guard("g")])
{
    g.touch() + b.touch() + Guard("temporary").touch()
});

forms!(one_pattern((a, b): (Guard, Guard)) ((Guard("a"), Guard("b"))) {
    let _local = Guard("local");
    a.touch()
});

forms!(moved_and_borrowed(a: Guard, b: Guard, cell: RefCell<Guard>)
    (Guard("a"), Guard("b"), RefCell::new(Guard("cell")))
{
    drop(a);
    cell.borrow().touch()
});

#[test]
fn a_function_that_returns_an_async_block() {
    type Boxed = Pin<Box<dyn Future<Output = u8>>>;
    #[memoize(key = ())]
    fn memoized(a: Guard, b: Guard, c: Guard) -> Pin<Box<dyn Future<Output = u8>>> {
        Box::pin(async move {
            pause().await;
            b.touch() + c.touch() + a.touch()
        })
    }
    fn plain(a: Guard, b: Guard, c: Guard) -> Boxed {
        Box::pin(async move {
            pause().await;
            b.touch() + c.touch() + a.touch()
        })
    }
    async fn empty(_a: Guard, _b: Guard, _c: Guard) {}
    compare_async(
        || memoized(Guard("a"), Guard("b"), Guard("c")),
        || plain(Guard("a"), Guard("b"), Guard("c")),
        || empty(Guard("a"), Guard("b"), Guard("c")),
    );
}

#[test]
fn a_returned_async_block_holds_no_argument_that_it_does_not_use() {
    #[memoize(key = ())]
    fn f(_early: Guard, _local: std::rc::Rc<u8>, late: Guard) -> impl Future<Output = u8> + Send {
        async move { late.touch() }
    }
    let call = || finish(f(Guard("early"), 0.into(), Guard("late")));
    assert_eq!([events(call), events(call)], [&["early", "touch", "late"][..], &["early", "late"]]);
}
