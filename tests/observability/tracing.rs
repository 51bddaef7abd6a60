//! Spans and events, as the lines that `tracing-subscriber` prints for them.

use std::cell::RefCell;
use std::io;
use std::sync::{LazyLock, Mutex, Once};

use memo_runtime::store::Sqlite;
use memo_runtime::{ManualClock, Slot, memoize};
use tracing::span::{Attributes, Id};
use tracing::{Level, Subscriber, info, info_span};
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::registry::LookupSpan;
use tracing_subscriber::util::SubscriberInitExt;

use support::{Gate, Log, elsewhere, finish, panics, pause, secs, start};

thread_local! {
    static PRINTED: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    static ON_NEW_SPAN: RefCell<fn()> = RefCell::new(|| ());
}

/// Keeps what is printed on the thread that printed it, and calls that thread's `ON_NEW_SPAN`.
struct PerThread;

impl io::Write for PerThread {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        PRINTED.with_borrow_mut(|printed| printed.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for PerThread {
    fn on_new_span(&self, _: &Attributes<'_>, _: &Id, _: Context<'_, S>) {
        ON_NEW_SPAN.with_borrow(|hook| hook());
    }

    fn on_follows_from(&self, span: &Id, cause: &Id, context: Context<'_, S>) {
        let [span, cause] = [span, cause].map(|id| context.span(id).unwrap().name());
        PRINTED
            .with_borrow_mut(|printed| printed.extend(format!("{span} follows {cause}\n").bytes()));
    }
}

/// A line for each event in `action`, and for each span as it closes.
fn traced(action: impl FnOnce()) -> Vec<String> {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let format = tracing_subscriber::fmt().without_time().with_span_events(FmtSpan::CLOSE);
        format
            .with_max_level(Level::TRACE)
            .with_writer(|| PerThread)
            .finish()
            .with(PerThread)
            .init();
    });
    PRINTED.take();
    action();
    String::from_utf8(PRINTED.take()).unwrap().lines().map(|line| line.trim().into()).collect()
}

fn run(cache: &str, outcome: &str) -> String {
    format!("DEBUG run{{cache={cache:?} outcome={outcome:?}}}: memo_runtime: close")
}

fn wait(cache: &str, remote: bool, outcome: &str) -> String {
    format!(
        "DEBUG wait{{cache={cache:?} remote={remote} outcome={outcome:?}}}: memo_runtime: close"
    )
}

#[test]
fn a_run_has_a_span_with_its_outcome_and_a_hit_has_nothing() {
    #[memoize(name = "parse")]
    fn parse(text: &str) -> Result<u32, String> {
        assert!(!text.is_empty());
        text.parse().map_err(|_| format!("{text} is no number"))
    }

    assert_eq!(traced(|| assert_eq!(parse("7"), Ok(7))), [run("parse", "value")]);
    assert_eq!(traced(|| assert_eq!(parse("7"), Ok(7))), [""; 0]);
    assert_eq!(traced(|| assert!(parse("secret").is_err())), [run("parse", "error")]);
    assert_eq!(traced(|| assert!(panics(|| parse("")))), [run("parse", "panic")]);
}

#[test]
fn a_body_is_inside_its_span_only_while_it_is_polled() {
    #[memoize(name = "slow")]
    async fn slow() {
        pause().await;
        info!(target: "app", "inside");
    }

    let lines = traced(|| {
        let call = info_span!(target: "app", "request").in_scope(|| start(slow()));
        info!(target: "app", "outside");
        finish(call);
    });
    assert_eq!(lines[..2], ["INFO app: outside", "INFO request:run{cache=\"slow\"}: app: inside"]);
}

#[test]
fn the_run_of_a_job_follows_from_the_span_of_the_call_that_started_it() {
    static CLOCK: ManualClock = ManualClock::new();
    static JOBS: Log<Box<dyn FnOnce() + Send>> = Log::new();
    #[memoize(name = "job", ttl = 10, stale = 100, clock = &CLOCK, background = |job| JOBS.push(job))]
    fn blocking() {
        nested();
    }
    #[memoize(
        name = "job", ttl = 10, stale = 100, clock = &CLOCK,
        background = |task| JOBS.push(Box::new(|| finish(task)))
    )]
    async fn later() {
        pause().await;
        nested();
    }
    #[memoize(name = "nested", ttl = 0)]
    fn nested() {}

    let calls: [fn(); 2] = [blocking, || finish(later())];
    for call in calls {
        let in_request = || info_span!(target: "app", "request").in_scope(call);
        assert!(!traced(in_request).concat().contains("follows"));
        CLOCK.advance(secs(10));
        traced(in_request);
        let lines = elsewhere(|| traced(JOBS.take().remove(0)));
        assert_eq!(lines[..2], ["run follows request", "INFO request: app: close"]);
        assert_eq!((lines.len(), &lines[3]), (4, &run("job", "value")));
    }
}

#[test]
fn a_wait_has_a_span_with_its_outcome() {
    #[memoize(name = "shared")]
    async fn shared(_key: u8) {
        pause().await;
    }

    let lines = traced(|| _ = [start(shared(1)), start(shared(1))].map(finish));
    assert_eq!(lines, [run("shared", "value"), wait("shared", false, "answered")]);

    let lines = traced(|| {
        let [runner, heir, quitter] = [2; 3].map(|key| start(shared(key)));
        drop((quitter, runner));
        finish(heir);
    });
    let expected = [
        wait("shared", false, "cancelled"),
        run("shared", "cancelled"),
        wait("shared", false, "unanswered"),
        run("shared", "value"),
    ];
    assert_eq!(lines, expected);
}

#[test]
fn a_callback_run_lasts_until_it_calls_back() {
    type Done = Box<dyn FnOnce(u8) + Send>;
    static PENDING: Mutex<Option<Done>> = Mutex::new(None);
    #[memoize(name = "later", callback = done)]
    fn later(done: impl FnOnce(u8) + Send + 'static) {
        *PENDING.lock().unwrap() = Some(Box::new(done));
    }

    assert_eq!(traced(|| (0..2).for_each(|_| later(|value| assert_eq!(value, 7)))), [""; 0]);
    let done = PENDING.lock().unwrap().take().unwrap();
    assert_eq!(traced(|| done(7)), [wait("later", false, "answered"), run("later", "value")]);
}

#[test]
fn a_cache_without_a_name_is_not_traced() {
    static ONCE: Slot<u8> = Slot::new();
    #[memoize(cache = ONCE)]
    fn seven() -> u8 {
        7
    }

    assert_eq!(traced(|| assert_eq!(seven(), 7)), [""; 0]);
}

#[test]
fn a_subscriber_may_call_the_function_that_it_traces() {
    #[memoize(name = "host", ttl = 0)]
    fn host() -> &'static str {
        "here"
    }

    let lines = elsewhere(|| {
        ON_NEW_SPAN.set(|| assert_eq!(host(), "here"));
        traced(|| assert_eq!(host(), "here"))
    });
    assert_eq!(lines, [run("host", "value")]);
}

#[test]
fn a_subscriber_that_panics_leaves_the_cache_usable() {
    #[memoize(name = "sturdy")]
    fn seven() -> u8 {
        7
    }

    ON_NEW_SPAN.set(|| panic!("in the subscriber"));
    traced(|| assert!(panics(seven)));
    ON_NEW_SPAN.set(|| ());
    assert_eq!(elsewhere(|| traced(|| assert_eq!(seven(), 7))), [run("sturdy", "value")]);
}

#[test]
fn an_outage_is_one_warning_and_names_no_key() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(crate::broken_store);
    #[memoize(store = STORE, name = "down")]
    fn length(text: &str) -> usize {
        text.len()
    }

    let lines = traced(|| assert_eq!([length("secret"), length("secrets")], [6, 7]));
    let [warning, first, repeat, second] = &lines[..] else { panic!("{lines:#?}") };
    assert!(warning.starts_with("WARN memo_runtime: store error cache=\"down\" error="));
    assert!(warning.contains("the file is not a database"), "{warning}");
    assert!(repeat.starts_with("DEBUG memo_runtime: store error cache=\"down\""), "{repeat}");
    assert_eq!([first, second], [&run("down", "value"); 2]);
    assert!(!lines.concat().contains("secret"));
}

#[test]
fn the_store_answers_without_a_run_and_a_wait_for_it_is_remote() {
    /// Two stores on one file are as two processes.
    fn open() -> Sqlite {
        let path = format!("{}/traced-{}.db", env!("CARGO_TARGET_TMPDIR"), std::process::id());
        Sqlite::new(path).timeout(support::PATIENCE)
    }
    static STORES: [LazyLock<Sqlite>; 2] = [LazyLock::new(open), LazyLock::new(open)];
    static GATE: Gate = Gate::new();
    #[memoize(store = STORES[0], name = "far", handle)]
    fn theirs() -> usize {
        GATE.hold()
    }
    #[memoize(store = STORES[1], name = "far", capacity = 0)]
    fn ours() -> usize {
        unreachable!("the other one runs")
    }

    theirs::clear().unwrap();
    let runner = support::spawn(|| traced(|| _ = theirs()));
    GATE.reached(1);
    ON_NEW_SPAN.set(|| GATE.open(1));
    assert_eq!(traced(|| assert_eq!(ours(), 1)), [wait("far", true, "answered")]);
    assert_eq!(runner.join(), [run("far", "value")]);
    assert_eq!(traced(|| assert_eq!(ours(), 1)), [""; 0]);
}
