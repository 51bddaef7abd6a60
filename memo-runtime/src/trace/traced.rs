//! Spans for runs and waits, and events for store errors. A cache without a name has none.

use std::cell::Cell;
use std::sync::OnceLock;

use tracing::field::Empty;
use tracing::span::EnteredSpan;
use tracing::{Span, debug_span};

const TARGET: &str = "memo_runtime";

/// Calls the subscriber, unless that is who called us: it may use memoized functions of its own.
fn tell<T>(subscriber: impl FnOnce() -> T) -> Option<T> {
    thread_local!(static TELLING: Cell<bool> = const { Cell::new(false) });

    struct Told;
    impl Drop for Told {
        fn drop(&mut self) {
            TELLING.set(false);
        }
    }

    (!TELLING.replace(true)).then(|| {
        let _told = Told;
        subscriber()
    })
}

/// Records how a span ended, and closes it.
fn close(span: Span, outcome: Option<&str>) {
    let unfinished = || if std::thread::panicking() { "panic" } else { "cancelled" };
    if !span.is_disabled() {
        tell(move || _ = span.record("outcome", outcome.unwrap_or_else(unfinished)));
    }
}

/// The span of one run of a body.
#[derive(Default)]
pub(crate) struct RunTrace {
    /// Made on first entry, because only inside the run may the subscriber call the same function.
    span: OnceLock<Span>,
    outcome: Option<&'static str>,
}

impl RunTrace {
    /// Out of line, to keep the frames of a recursive function small.
    #[inline(never)]
    pub(crate) fn enter<'a>(&self, cache: impl FnOnce() -> Option<&'a str>) -> Option<EnteredSpan> {
        let cache = cache()?;
        let open = || debug_span!(target: TARGET, "run", cache, outcome = Empty);
        tell(|| self.span.get_or_init(open).clone().entered())
    }

    /// The body returned a value, or else an error.
    pub(crate) fn returned(&mut self, value: bool) {
        self.outcome = Some(if value { "value" } else { "error" });
    }
}

impl Drop for RunTrace {
    fn drop(&mut self) {
        if let Some(span) = self.span.take() {
            close(span, self.outcome);
        }
    }
}

/// The span of a wait for another caller's run. It is never entered, since nothing runs in it.
pub(crate) struct WaitTrace {
    span: Option<Span>,
    outcome: Option<&'static str>,
}

impl WaitTrace {
    /// `remote` says that the run is another process's.
    pub(crate) fn begin(cache: Option<&str>, remote: bool) -> Self {
        let open = || debug_span!(target: TARGET, "wait", cache, remote, outcome = Empty);
        Self { span: cache.and_then(|_| tell(open)), outcome: None }
    }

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

/// Only `news` is a warning, so that an outage does not log one for each call.
#[cfg(feature = "store")]
pub(crate) fn store_error(cache: Option<&str>, error: &dyn std::error::Error, news: bool) {
    tell(|| {
        if news {
            tracing::warn!(target: TARGET, cache, %error, "store error");
        } else {
            tracing::debug!(target: TARGET, cache, %error, "store error");
        }
    });
}
