//! What `macro_rules!` puts into a function or an option stays in one piece: with `1 + 1` for `$two`,
//! `$two * 10` is 20, not 11.

#![deny(warnings)]

use std::fmt::Display;
use std::future::Future;
use std::pin::Pin;

use memo_runtime::memoize;

use crate::run;
use crate::support::finish;

macro_rules! times_ten {
    ($($token:tt)*) => { $($token)* * 10 };
}

#[test]
fn a_body_of_any_shape_keeps_its_meaning() {
    macro_rules! check {
        ($two:expr) => {
            #[memoize]
            fn free(n: u8) -> u8 {
                $two * n
            }
            #[memoize(handle, key = n)]
            fn handled(n: u8) -> u8 {
                let product = $two * n;
                product.min(u8::MAX - n)
            }
            #[memoize]
            fn attributed(n: u8) -> u8 {
                #![allow(clippy::identity_op)]
                $two * n + [$two * 0, 1][0]
            }
            #[memoize]
            async fn later(n: u8) -> u8 {
                $two * n
            }
            #[memoize]
            fn boxed(n: u8) -> Pin<Box<dyn Future<Output = u8>>> {
                Box::pin(async move { ($two * n).min(times_ten!($two) + 1) })
            }
            #[memoize(callback = done)]
            fn calling(n: u8, done: impl FnOnce(u8) + Send + 'static) {
                done($two * n);
            }
            struct Owner;
            impl Owner {
                #[memoize(skip(self))]
                fn method(&self, n: u8) -> u8 {
                    $two * n
                }
            }
        };
    }
    check!(1 + 1);
    assert_eq!([free(10), handled(10), attributed(10), Owner.method(10)], [20; 4]);
    assert_eq!([finish(later(10)), finish(boxed(10))], [20; 2]);
    let (sender, receiver) = std::sync::mpsc::channel();
    calling(10, move |product| sender.send(product).unwrap());
    assert_eq!(receiver.try_recv(), Ok(20));
}

#[test]
fn a_body_takes_any_kind_of_fragment() {
    macro_rules! check {
        ($two:expr, $negative:literal, $closure:expr, $list:ty, $small:pat, $statement:stmt) => {
            #[memoize]
            fn all(n: i8) -> String {
                $statement
                let power = $negative.pow(2);
                let called = $closure(n);
                let made = <$list>::from([n]);
                let found @ $small = n else { return String::new() };
                format!("{power} {called} {made:?} {found} {} {}", times_ten!($two), stringify!($two))
            }
        };
    }
    check!(1 + 1, -3i8, |n: i8| n + 1, Vec<i8>, 1 | 3, assert!(run!() <= 2));
    assert_eq!([all(3), all(3), all(2)], ["9 4 [3] 3 20 1 + 1", "9 4 [3] 3 20 1 + 1", ""]);
}

#[test]
fn an_option_keeps_its_meaning() {
    macro_rules! check {
        ($two:expr, $negate:expr) => {
            #[memoize(handle, capacity = $two * 10)]
            fn bounded(n: u8) -> u8 {
                n
            }
            #[memoize(key = n % $two, cache_if = |run| $negate(*run == $two * 2))]
            fn parity(n: u8) -> usize {
                run!()
            }
            #[memoize(handle, tags = [format!("fragment {}", $two * 10)])]
            fn tagged() {}
        };
    }
    check!(1 + 1, |it: bool| !it);
    (0..100).for_each(|n| _ = bounded(n));
    assert_eq!(bounded::stats().entries, 20);
    assert_eq!([0, 1, 2, 3].map(parity), [1, 2, 1, 2]);
    tagged();
    memo_runtime::invalidate_tag("fragment 20");
    assert_eq!(tagged::peek(), None);
}

#[test]
fn a_signature_keeps_its_meaning() {
    macro_rules! check {
        ($two:expr, $object:ty, $opaque:ty) => {
            #[memoize]
            fn zeroes() -> [u8; $two * 10] {
                std::array::from_fn(|_| 0)
            }
            #[memoize(handle, key = it.to_string())]
            fn shown(it: &$object) -> usize {
                run!()
            }
            #[memoize(key = (one.to_string(), other.to_string()))]
            fn both(one: &$opaque, other: $opaque) -> usize {
                run!()
            }
        };
    }
    check!(1 + 1, dyn Display + Send, impl Display + Send);
    assert_eq!(zeroes().len(), 20);
    assert_eq!([shown(&1), shown(&"1"), shown(&2)], [1, 1, 2]);
    assert_eq!([both(&1, 2), both(&1, 2), both(&2, 1)], [1, 1, 2]);
}
