//! Runs a series of calls to user code, so that a panic in one does not cancel the others.
//!
//! For example, if one value's `Drop` panics during `clear`, the other values must still be dropped.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// Calls `step` until it returns false, and carries on if a call panics.
///
/// The first panic is resumed at the end. If the thread is already unwinding, the panic is dropped
/// instead, because a second panic would abort the process.
pub(crate) fn repeat(step: &mut dyn FnMut() -> bool) {
    let mut first_panic = None;
    while let Err(panic) = catch_unwind(AssertUnwindSafe(|| while step() {})) {
        first_panic.get_or_insert(panic);
    }
    match first_panic {
        Some(panic) if !std::thread::panicking() => resume_unwind(panic),
        _ => {}
    }
}

/// Calls `action` on every item, and treats panics as [`repeat`] does.
pub(crate) fn for_each<T>(items: impl IntoIterator<Item = T>, mut action: impl FnMut(T)) {
    let mut items = items.into_iter();
    repeat(&mut || {
        let Some(item) = items.next() else { return false };
        action(item);
        true
    });
}
