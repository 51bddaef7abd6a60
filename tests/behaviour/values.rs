//! Which results are kept.

use std::io;
use std::sync::Arc;

use memo_runtime::memoize;

use crate::run;
use crate::support::{Log, finish};

fn fail_once<E>(run: usize, error: E) -> Result<usize, E> {
    if run == 1 { Err(error) } else { Ok(run) }
}

#[test]
fn a_result_is_recognised_by_type_and_only_ok_is_kept() {
    type Outcome = Result<usize, String>;
    #[memoize]
    fn aliased() -> Outcome {
        fail_once(run!(), String::new())
    }
    #[memoize]
    fn not_clone() -> io::Result<usize> {
        fail_once(run!(), io::Error::other(""))
    }
    #[memoize]
    async fn not_send() -> Result<usize, Box<dyn std::error::Error>> {
        fail_once(run!(), "".into())
    }
    #[memoize]
    fn generic<E: Default + 'static>() -> Result<usize, E> {
        fail_once(run!(), E::default())
    }
    for expected in [None, Some(2), Some(2)] {
        assert_eq!(aliased().ok(), expected);
        assert_eq!(not_clone().ok(), expected);
        assert_eq!(finish(not_send()).ok(), expected);
        assert_eq!(generic::<u8>().ok(), expected);
    }
}

#[test]
fn an_error_may_be_clone_without_being_send() {
    #[memoize]
    fn f() -> Result<usize, std::rc::Rc<str>> {
        fail_once(run!(), "down".into())
    }
    assert_eq!([f(), f(), f()], [Err("down".into()), Ok(2), Ok(2)]);
}

#[test]
fn another_type_named_result_is_a_plain_value() {
    #[derive(Clone, Debug, PartialEq)]
    enum Result<T, E> {
        Ok(T),
        Err(E),
    }
    #[memoize]
    fn f(ok: bool) -> Result<(), usize> {
        if ok { Result::Ok(()) } else { Result::Err(run!()) }
    }
    assert_eq!([f(false), f(false)], [Result::Err(1), Result::Err(1)]);
}

#[test]
fn none_and_unit_are_answers() {
    static RAN: Log<&str> = Log::new();
    #[memoize]
    fn none() -> Option<u8> {
        RAN.push("none");
        None
    }
    #[memoize]
    fn unit() {
        RAN.push("unit");
    }
    assert_eq!([none(), none()], [None, None]);
    unit();
    unit();
    assert_eq!(RAN.take(), ["none", "unit"]);
}

#[test]
fn an_arc_is_shared_not_copied() {
    #[memoize]
    fn f() -> Arc<[u8]> {
        vec![0; 100].into()
    }
    assert!(Arc::ptr_eq(&f(), &f()));
}

#[test]
fn large_and_over_aligned_values_come_back_whole() {
    #[derive(Clone, Copy, Debug, PartialEq)]
    #[repr(align(256))]
    struct Aligned(u8);
    #[memoize]
    fn aligned(n: u8) -> Aligned {
        Aligned(n)
    }
    #[memoize]
    fn large(n: u8) -> [u8; 4096] {
        [n; 4096]
    }
    for n in (0..50).cycle().take(200) {
        assert_eq!((aligned(n), large(n)), (Aligned(n), [n; 4096]));
    }
}

#[test]
fn cache_if_keeps_only_the_values_that_it_accepts() {
    #[memoize(cache_if = |v| v % 3 == 0)]
    fn plain() -> usize {
        run!()
    }
    #[memoize(cache_if = |v| v.len() > 2)]
    fn fallible() -> io::Result<String> {
        fail_once(run!(), io::Error::other("")).map(|run| "x".repeat(run))
    }
    assert_eq!([plain(), plain(), plain(), plain()], [1, 2, 3, 3]);
    assert_eq!([(); 4].map(|()| fallible().map_or(0, |v| v.len())), [0, 2, 3, 3]);
}

#[test]
fn cache_errors_keeps_err_and_shows_closures_the_whole_result() {
    #[memoize(cache_errors, cache_if = |v| !matches!(v, Err((503, _))))]
    fn f(status: u16) -> Result<(), (u16, usize)> {
        Err((status, run!()))
    }
    let runs = [404, 404, 503, 503].map(|status| f(status).unwrap_err().1);
    assert_eq!(runs, [1, 1, 2, 3]);
}

#[test]
fn refresh_if_runs_the_body_and_replaces_the_entry() {
    #[memoize(skip(force), refresh_if = force)]
    fn f(force: bool) -> usize {
        run!()
    }
    assert_eq!([false, false, true, false, true].map(f), [1, 1, 2, 2, 3]);
}
