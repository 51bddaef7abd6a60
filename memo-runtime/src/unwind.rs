//! Running a batch of user code so that one panic does not cancel the rest.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Calls `action` on every item, then resumes the first panic, unless the thread is already
/// unwinding, where a second one would abort the process.
#[inline]
pub(crate) fn for_each<T>(items: impl IntoIterator<Item = T>, mut action: impl FnMut(T)) {
    let mut first = None;
    for item in items {
        if let Err(panic) = catch_unwind(AssertUnwindSafe(|| action(item))) {
            first.get_or_insert(panic);
        }
    }
    if let Some(panic) = first
        && !std::thread::panicking()
    {
        resume_unwind(panic);
    }
}
