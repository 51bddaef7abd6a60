//! Stands in for `traced.rs` without the `tracing` feature, and compiles to nothing.

#[derive(Default)]
pub(crate) struct RunTrace(());

pub(crate) struct Entered;

impl RunTrace {
    #[inline]
    pub(crate) fn enter<'a>(&self, _cache: impl FnOnce() -> Option<&'a str>) -> Entered {
        Entered
    }

    #[inline]
    pub(crate) fn returned(&mut self, _value: bool) {}
}

pub(crate) struct WaitTrace(());

impl WaitTrace {
    #[inline]
    pub(crate) fn begin(_cache: Option<&str>, _remote: bool) -> Self {
        Self(())
    }

    #[inline]
    pub(crate) fn end(self, _answered: bool) {}
}

#[cfg(feature = "store")]
pub(crate) fn store_error(_cache: Option<&str>, _error: &dyn std::error::Error, _news: bool) {}
