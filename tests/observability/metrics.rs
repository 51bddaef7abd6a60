//! `record_metrics`, as a Prometheus server would see it.

use std::sync::LazyLock;

use memo_runtime::store::Sqlite;
use memo_runtime::{Cache, ManualClock, memoize, record_metrics};
use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};

use support::{eventually, finish, pause, secs, start};

static PROMETHEUS: LazyLock<PrometheusHandle> =
    LazyLock::new(|| PrometheusBuilder::new().install_recorder().unwrap());

/// The named metrics of one cache, on a new recorder.
fn scrape<const N: usize>(cache: &str, metrics: [&str; N]) -> [u64; N] {
    let recorder = PrometheusBuilder::new().build_recorder();
    metrics::with_local_recorder(&recorder, record_metrics);
    let page = recorder.handle().render();
    metrics.map(|metric| {
        let series = format!("memo_{metric}{{cache=\"{cache}\"}} ");
        page.lines().find_map(|line| line.strip_prefix(&series)).expect(&page).parse().unwrap()
    })
}

#[test]
fn each_statistic_has_its_metric() {
    static CLOCK: ManualClock = ManualClock::new();
    #[memoize(name = "each", capacity = 6, ttl = 10, clock = &CLOCK, handle)]
    async fn echo(n: u32) -> u32 {
        pause().await;
        n
    }

    let callers = [start(echo(0)), start(echo(0))];
    assert_eq!(callers.map(finish), [0, 0]);
    (1..10).for_each(|n| _ = finish(echo(n)));
    CLOCK.advance(secs(10));
    echo::cache().sweep();
    [1, 1, 1, 2, 2, 3, 4, 5].into_iter().for_each(|n| _ = finish(echo(n)));

    let counters = ["hits", "misses", "waits", "evictions", "expirations", "store_errors"];
    let counters = counters.map(|counter| format!("{counter}_total"));
    assert_eq!(scrape("each", counters.each_ref().map(String::as_str)), [3, 15, 1, 4, 6, 0]);
    assert_eq!(scrape("each", ["entries"]), [5]);
}

#[test]
fn weight_and_fruitless_gets_are_exported() {
    let cache = Cache::builder().name("weighed").weight(|v: &usize| *v).build();
    cache.insert(0, 40);
    cache.insert(1, 2);
    assert_eq!((0..5).filter_map(|n| cache.get(&n)).count(), 2);
    assert_eq!(scrape("weighed", ["weight", "entries", "not_found_total"]), [42, 2, 3]);
}

#[test]
fn failures_are_counted() {
    #[memoize(name = "failing")]
    fn half(n: u32) -> Result<u32, ()> {
        if n.is_multiple_of(2) { Ok(n / 2) } else { Err(()) }
    }

    assert_eq!([1, 2, 1].map(half), [Err(()), Ok(1), Err(())]);
    assert_eq!(scrape("failing", ["failures_total", "misses_total"]), [2, 3]);
}

#[test]
fn store_errors_are_counted() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(crate::broken_store);
    #[memoize(store = STORE, name = "unstored")]
    fn echo(n: u32) -> u32 {
        n
    }

    assert_eq!([echo(1), echo(2), echo(2)], [1, 2, 2]);
    assert_eq!(scrape("unstored", ["store_errors_total"]), [2]);
}

#[test]
fn namesakes_add_up_and_no_counter_falls_when_one_is_dropped() {
    let used = |keys: u32| {
        let cache = Cache::builder().name("session").build();
        (0..keys).for_each(|key| _ = cache.get_or_insert_with(&key, || key));
        cache
    };
    let read = || scrape("session", ["misses_total", "entries"]);

    let (first, second) = (used(2), used(3));
    assert_eq!(read(), [5, 5]);
    drop(first);
    // Another test's reading may hold a cache for a moment.
    eventually(|| read() == [5, 3]);
    let third = used(4);
    assert_eq!(read(), [9, 7]);
    drop((second, third));
    eventually(|| read() == [9, 0]);
}

#[test]
fn only_recording_reaches_the_recorder_and_repeating_it_adds_nothing() {
    #[memoize(name = "quiet")]
    fn reverse(text: &str) -> String {
        text.chars().rev().collect()
    }

    LazyLock::force(&PROMETHEUS);
    assert_eq!([reverse("secret"), reverse("secret")], ["terces", "terces"]);
    assert_eq!(PROMETHEUS.render(), "");
    record_metrics();
    record_metrics();
    let page = PROMETHEUS.render();
    assert!(page.contains("memo_hits_total{cache=\"quiet\"} 1\n"), "{page}");
    assert!(page.contains("# HELP memo_misses_total Runs of the body"), "{page}");
    assert!(!page.contains("secret") && !page.contains("terces"), "{page}");
}
