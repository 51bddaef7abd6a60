//! Running a batch of user code so that one panic does not cancel the rest.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Calls `step` until it returns false, then resumes its first panic, unless the thread is already
/// unwinding, where a second one would abort the process.
pub(crate) fn repeat(step: &mut dyn FnMut() -> bool) {
    let mut first = None;
    while let Err(panic) = catch_unwind(AssertUnwindSafe(|| while step() {})) {
        first.get_or_insert(panic);
    }
    if let Some(panic) = first.filter(|_| !std::thread::panicking()) {
        resume_unwind(panic);
    }
}

/// Calls `action` on every item, as [`repeat`] does.
pub(crate) fn for_each<T>(items: impl IntoIterator<Item = T>, mut action: impl FnMut(T)) {
    let mut items = items.into_iter();
    repeat(&mut || items.next().map(&mut action).is_some());
}
