//! The interface of `traced.rs` for builds without the `tracing` feature. It compiles to nothing.

#[derive(Default)]
pub(crate) struct RunTrace(());

pub(crate) struct NoSpan;

impl RunTrace {
    #[inline]
    pub(crate) fn enter<'a>(&self, _cache: impl FnOnce() -> Option<&'a str>) -> NoSpan {
        NoSpan
    }

    #[inline]
    pub(crate) fn defer(&mut self, _cache: Option<&str>) {}

    #[inline]
    pub(crate) fn returned(&mut self, _is_value: bool) {}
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
pub(crate) fn store_error(_cache: Option<&str>, _error: &dyn std::error::Error, _is_new: bool) {}
