//! Spans for runs and waits, and events for store errors. A cache without a name has no spans.

use std::cell::Cell;
use std::sync::{Mutex, OnceLock, PoisonError};

use tracing::field::Empty;
use tracing::level_filters::LevelFilter;
use tracing::span::EnteredSpan;
use tracing::{Level, Span, debug_span};

const TARGET: &str = "memo_runtime";

/// Runs `call`, which reaches the subscriber. Returns `None` instead if this thread is already
/// inside the subscriber, because a subscriber that uses memoized functions would recurse for ever.
fn call_subscriber<T>(call: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static IN_SUBSCRIBER: Cell<bool> = const { Cell::new(false) });

    struct ResetOnDrop;
    impl Drop for ResetOnDrop {
        fn drop(&mut self) {
            IN_SUBSCRIBER.set(false);
        }
    }

    if IN_SUBSCRIBER.replace(true) {
        return None;
    }
    let _reset = ResetOnDrop;
    Some(call())
}

/// Records how a span ended, and closes it. A span with no `outcome` panicked or was cancelled.
fn close(span: Span, outcome: Option<&str>) {
    let unfinished = || if std::thread::panicking() { "panic" } else { "cancelled" };
    if !span.is_disabled() {
        call_subscriber(move || _ = span.record("outcome", outcome.unwrap_or_else(unfinished)));
    }
}

/// The span of one run of a body.
#[derive(Default)]
pub(crate) struct RunTrace {
    /// Created when the run is first entered. The subscriber may call the same function, and only
    /// inside the run is that call recognised as a cycle instead of waiting for ever.
    span: OnceLock<Span>,
    /// For a background job, the span of the call that started it. That span stays open until the
    /// run's span has been linked to it, because a subscriber forgets a span that has closed.
    cause: Option<Box<Mutex<Option<Span>>>>,
    outcome: Option<&'static str>,
}

impl RunTrace {
    /// Enters the span, if `cache` returns a name. This is not inlined, to keep the stack frames of
    /// a recursive function small.
    #[inline(never)]
    pub(crate) fn enter<'a>(&self, cache: impl FnOnce() -> Option<&'a str>) -> Option<EnteredSpan> {
        let cache = cache()?;
        call_subscriber(|| self.span.get_or_init(|| self.open(cache)).clone().entered())
    }

    fn open(&self, cache: &str) -> Span {
        let span = debug_span!(target: TARGET, "run", cache, outcome = Empty);
        if let Some(cause) = &self.cause {
            let cause = cause.lock().unwrap_or_else(PoisonError::into_inner).take();
            span.follows_from(cause.as_ref().and_then(Span::id));
        }
        span
    }

    /// Notes that a background job will make the run, whose span then follows from the current one.
    pub(crate) fn defer(&mut self, cache: Option<&str>) {
        if cache.is_some() && Level::DEBUG <= LevelFilter::current() {
            self.cause = Some(Box::new(Mutex::new(call_subscriber(Span::current))));
        }
    }

    /// Records whether the body returned a value or an error.
    pub(crate) fn returned(&mut self, is_value: bool) {
        self.outcome = Some(if is_value { "value" } else { "error" });
    }
}

impl Drop for RunTrace {
    fn drop(&mut self) {
        if let Some(span) = self.span.take() {
            close(span, self.outcome);
        }
    }
}

/// The span of a wait for another caller's run. It is never entered, because no code runs in it.
pub(crate) struct WaitTrace {
    span: Option<Span>,
    outcome: Option<&'static str>,
}

impl WaitTrace {
    /// Opens the span, if the cache has a name. `remote` is true if the run is in another process.
    pub(crate) fn begin(cache: Option<&str>, remote: bool) -> Self {
        let open = || debug_span!(target: TARGET, "wait", cache, remote, outcome = Empty);
        let span = if cache.is_some() { call_subscriber(open) } else { None };
        Self { span, outcome: None }
    }

    /// Closes the span, and records whether the run gave this caller its result.
    pub(crate) fn end(mut self, answered: bool) {
        self.outcome = Some(if answered { "answered" } else { "unanswered" });
    }
}

impl Drop for WaitTrace {
    fn drop(&mut self) {
        if let Some(span) = self.span.take() {
            close(span, self.outcome);
        }
    }
}

/// Logs a store error. Only a new error is a warning, so that an outage does not log a warning for
/// each call.
#[cfg(feature = "store")]
pub(crate) fn store_error(cache: Option<&str>, error: &dyn std::error::Error, is_new: bool) {
    call_subscriber(|| {
        if is_new {
            tracing::warn!(target: TARGET, cache, %error, "store error");
        } else {
            tracing::debug!(target: TARGET, cache, %error, "store error");
        }
    });
}
