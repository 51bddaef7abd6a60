//! Beside other crates' attributes and on their executors.

use std::sync::Arc;

use async_trait::async_trait;
use futures::future::join_all;
use memo_runtime::{Cache, memoize};

use crate::run;
use crate::support::{Gate, elsewhere, finish, pause};

#[test]
fn under_async_trait_the_value_is_kept_not_the_future() {
    #[async_trait]
    trait Source: Sync {
        async fn load(&self, name: &str, (low, high): (u8, u8)) -> Result<usize, String>;
        async fn own(&self, _: u8) -> usize;
        #[memoize(skip(self))]
        async fn provided(&self, _name: &str) -> usize {
            pause().await;
            run!()
        }
    }
    #[derive(Default)]
    struct Remote(Cache<u8, usize>);
    #[async_trait]
    impl Source for Remote {
        #[memoize(skip(self), ttl = "1h")]
        async fn load(&self, name: &str, (low, high): (u8, u8)) -> Result<usize, String> {
            pause().await;
            let run = run!();
            if low > high {
                return Err(format!("{name} {run}"));
            }
            Ok(run)
        }
        #[memoize(cache = self.0)]
        async fn own(&self, _: u8) -> usize {
            run!()
        }
    }
    let source: &dyn Source = &Remote::default();
    let loaded = [0, 0, 2, 2].map(|low| finish(source.load("a", (low, 1))));
    assert_eq!(loaded, [Ok(1), Ok(1), Err("a 2".into()), Err("a 3".into())]);
    assert_eq!([0, 0, 1].map(|n| finish(source.own(n))), [1, 1, 2]);
    assert_eq!(["a", "a", "b"].map(|name| finish(source.provided(name))), [1, 1, 2]);
}

#[test]
fn under_async_trait_without_send() {
    #[async_trait(?Send)]
    trait Source {
        async fn load(&self, n: u8) -> usize;
    }
    #[derive(Clone, Hash, PartialEq, Eq)]
    struct Remote(u8);
    #[async_trait(?Send)]
    impl Source for Remote {
        #[memoize]
        async fn load(&self, _n: u8) -> usize {
            let run = std::rc::Rc::new(run!());
            pause().await;
            *run
        }
    }
    assert_eq!([0, 0, 1].map(|id| finish(Remote(id).load(0))), [1, 1, 2]);
}

#[test]
fn instrument_works_in_either_order() {
    #[memoize]
    #[tracing::instrument]
    fn inside(name: &str) -> usize {
        name.len() * run!()
    }
    #[tracing::instrument(ret)]
    #[memoize]
    fn outside(name: &str) -> usize {
        run!()
    }
    #[memoize]
    #[tracing::instrument(skip(_n), err)]
    async fn async_inside(name: &str, _n: u8) -> Result<usize, String> {
        Ok(name.len() * run!())
    }
    #[tracing::instrument(fields(length = name.len()))]
    #[memoize]
    async fn async_outside(name: &str, (_a, _b): (u8, u8)) -> usize {
        run!()
    }
    for (name, run) in [("a", 1), ("a", 1), ("b", 2)] {
        assert_eq!([inside(name), outside(name)], [run; 2]);
        assert_eq!(finish(async_inside(name, 0)), Ok(run));
        assert_eq!(finish(async_outside(name, (0, 0))), run);
    }
}

#[test]
fn tasks_on_different_executors_share_one_run() {
    static GATE: Gate = Gate::new();
    #[memoize]
    async fn f(_name: Arc<str>) -> usize {
        GATE.hold_async().await
    }
    let answers = elsewhere(|| {
        let tokio = tokio::runtime::Runtime::new().unwrap();
        let tasks: Vec<_> = (0..100).map(|_| tokio.spawn(f("a".into()))).collect();
        GATE.reached(1);
        let local = join_all((0..100).map(|_| f("a".into())));
        let all = async { futures::join!(local, async { GATE.open(1) }, join_all(tasks)) };
        let (mut answers, (), tasks) = futures::executor::block_on(all);
        answers.extend(tasks.into_iter().map(Result::unwrap));
        answers
    });
    assert_eq!(answers, [1; 200]);
}

#[test]
fn async_trait_drops_arguments_as_it_does_without_the_attribute() {
    use crate::drop_order::{Guard, compare_async};
    use crate::support::pause;

    #[async_trait::async_trait]
    trait Account {
        async fn memoized(self, lock: Guard, _: Guard, pair: (Guard, Guard)) -> u8;
        async fn plain(self, lock: Guard, _: Guard, pair: (Guard, Guard)) -> u8;
        async fn empty(self, lock: Guard, _: Guard, pair: (Guard, Guard)) -> u8;
    }
    #[async_trait::async_trait]
    impl Account for Guard {
        #[memoize(key = ())]
        async fn memoized(self, _lock: Guard, _: Guard, pair: (Guard, Guard)) -> u8 {
            pause().await;
            pair.0.touch()
        }
        async fn plain(self, _lock: Guard, _: Guard, pair: (Guard, Guard)) -> u8 {
            pause().await;
            pair.0.touch()
        }
        async fn empty(self, _lock: Guard, _: Guard, _pair: (Guard, Guard)) -> u8 {
            0
        }
    }
    compare_async(
        || Guard("self").memoized(Guard("a"), Guard("b"), (Guard("c"), Guard("d"))),
        || Guard("self").plain(Guard("a"), Guard("b"), (Guard("c"), Guard("d"))),
        || Guard("self").empty(Guard("a"), Guard("b"), (Guard("c"), Guard("d"))),
    );
}

#[test]
fn async_recursion_works_on_either_side_and_below_a_handle() {
    #[memoize(handle)]
    #[async_recursion::async_recursion]
    async fn below(n: u64) -> u64 {
        if n < 2 { n } else { below(n - 1).await + below(n - 2).await }
    }
    #[async_recursion::async_recursion]
    #[memoize]
    async fn above(n: u64) -> u64 {
        if n < 2 { n } else { above(n - 1).await + above(n - 2).await }
    }
    let both = crate::support::elsewhere(|| [below(50), above(50)].map(crate::support::finish));
    assert_eq!((both, below::stats().misses), ([12_586_269_025; 2], 51));
}
