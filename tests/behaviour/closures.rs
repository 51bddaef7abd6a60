//! Functions that return closures. The packages in `tests/editions` build this too.

use std::borrow::Cow;
use std::fmt::{self, Display, Formatter};
use std::future::Future;
use std::hash::Hash;
use std::marker::PhantomData;
use std::str::Chars;

use memo_runtime::memoize;

use crate::run;
use crate::support::finish;

#[test]
fn a_closure_takes_its_signature_from_the_return_type() {
    #[memoize]
    fn measure(extra: usize) -> impl Fn(&str) -> usize + Clone {
        let run = run!();
        move |text| text.len() + extra + run
    }
    #[memoize]
    fn counter() -> impl FnMut(&mut Vec<usize>, String) + Clone {
        let mut count = run!();
        move |list, text| {
            count += text.len();
            list.push(count);
        }
    }
    #[memoize]
    fn boxer() -> impl FnOnce(&u8) -> Box<dyn Display> + Clone {
        |&n| Box::new(n)
    }
    assert_eq!([10, 10, 20].map(|extra| measure(extra)(&String::from("tea"))), [14, 14, 25]);
    let mut list = Vec::new();
    (0..2).for_each(|_| counter()(&mut list, "a".into()));
    assert_eq!((list, boxer()(&7).to_string()), (vec![2, 2], "7".into()));
}

#[test]
fn it_may_be_returned_early_or_from_a_branch_and_by_a_future() {
    #[memoize]
    async fn early(n: usize) -> impl Fn(&str) -> usize + Clone {
        let unrelated = |n: usize| -> fn(usize) -> usize {
            if n == 0 {
                return |m| m;
            }
            |m| m + 1
        };
        let n = unrelated(n)(run!());
        loop {
            if n > 0 {
                return move |text| text.len() + n;
            }
        }
    }
    #[memoize]
    fn branch(n: Option<usize>) -> impl Fn(&str) -> usize + Clone {
        match n {
            Some(n) if n > 0 => move |text| text.len() * n,
            _ => panic!("no factor"),
        }
    }
    #[memoize]
    #[allow(clippy::manual_async_fn)]
    fn block(n: usize) -> impl Future<Output = impl Fn(&str) -> usize + Clone> {
        async move { move |text: &str| text.len() + n }
    }
    assert_eq!([1, 1].map(|n| finish(early(n))("tea")), [5, 5]);
    assert_eq!([branch(Some(2))("tea"), finish(block(3))("tea")], [6, 6]);
}

#[test]
fn it_may_leave_a_loop_or_a_block_by_break() {
    #[memoize]
    fn looped(mut n: usize) -> impl Fn(&str) -> usize + Clone {
        loop {
            let halve = loop {
                n += 1;
                if n > 2 {
                    break |m: usize| m / 2;
                }
            };
            if n > 4 {
                let half = halve(n);
                break move |text| text.len() + half;
            }
        }
    }
    #[memoize]
    fn labelled(limit: usize) -> impl Fn(&str) -> usize + Clone {
        'found: {
            for n in 0..limit {
                if n * n > limit {
                    break 'found move |text| text.len() + n;
                }
            }
            panic!("too small")
        }
    }
    assert_eq!([looped(1)("tea"), labelled(10)("tea")], [5, 7]);
}

#[test]
fn it_may_be_async_or_have_some_of_its_types_written() {
    #[memoize]
    fn later(n: usize) -> impl AsyncFn(&str) -> usize + Clone {
        async move |text| text.len() + n
    }
    #[memoize]
    fn rest(n: usize) -> impl AsyncFn(&str) -> &str + Clone {
        async move |text| &text[n..]
    }
    assert_eq!(finish(rest(1)("tea")), "ea");
    #[memoize]
    fn partly(n: usize) -> impl Fn(&str, &str) -> usize + Clone {
        move |a: &_, b: &str| a.len() + b.len() + n
    }
    assert_eq!([finish(later(1)("tea")), partly(1)("tea", "pot")], [4, 7]);
}

#[test]
fn its_result_may_borrow_from_its_parameters() {
    #[memoize]
    fn prefix(n: usize) -> impl Fn(&str) -> &str + Clone {
        move |text| &text[..n]
    }
    #[memoize]
    async fn second() -> impl for<'a> Fn(&str, &'a str) -> &'a str + Clone {
        |_, text| text
    }
    #[memoize]
    #[allow(unknown_lints, mismatched_lifetime_syntaxes)]
    fn letters() -> impl Fn(&str) -> Chars + Clone {
        |text: &str| text.chars()
    }
    #[memoize]
    fn find<Item>(wanted: Item) -> impl Fn(&[Item]) -> Option<&Item> + Clone
    where
        Item: Hash + Eq + Clone + Send + Sync + 'static,
    {
        move |items| items.iter().find(|item| **item == wanted)
    }
    let text = String::from("tea");
    assert_eq!([prefix(2)(&text), finish(second())("", &text)], ["te", "tea"]);
    assert_eq!((letters()(&text).count(), find(2)(&[1, 2])), (3, Some(&2)));
}

#[test]
fn its_signature_may_name_self_and_the_generics_of_an_impl() {
    struct Tools<Element>(PhantomData<Element>);
    impl<Element: Display + 'static> Tools<Element> {
        #[memoize]
        fn show() -> impl Fn(&Element, &mut Formatter) -> fmt::Result + Clone
        where
            Self:,
        {
            |element, formatter| element.fmt(formatter)
        }
        #[memoize]
        fn pick() -> impl Fn(&[Self]) -> &Self + Clone {
            |all| &all[0]
        }
        #[memoize]
        fn trim() -> impl Fn(&str) -> Cow<'_, str> + Clone {
            |text| text.trim().into()
        }
        #[memoize]
        fn first() -> impl Fn(&[Element]) -> &Element + Clone {
            |all| &all[0]
        }
    }
    struct Seven;
    impl Display for Seven {
        fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
            Tools::show()(&7, formatter)
        }
    }
    let all = [Tools::<u8>(PhantomData)];
    assert!(std::ptr::eq(Tools::pick()(&all), &all[0]));
    assert_eq!(Tools::first()(&[3, 4]), &3);
    assert_eq!(Tools::<u8>::trim()(" 7 "), Seven.to_string());
}
