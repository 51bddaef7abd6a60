//! State that a forked child must not inherit, such as connections and the lists of worker threads.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use crate::fork;
use crate::sync::lock;

/// A mutex whose content is reset to its default when a forked child first locks it.
///
/// The child leaks the parent's content. Dropping it would wake the parent's tasks, and close files
/// that the child may have closed already.
#[derive(Default)]
pub(super) struct PerProcess<T> {
    content: Mutex<T>,
    /// The fork generation of the process that the content belongs to.
    generation: AtomicU32,
}

impl<T: Default> PerProcess<T> {
    pub(super) fn lock(&self) -> MutexGuard<'_, T> {
        fork::watch();
        let mut content = lock(&self.content);
        if self.generation.load(Relaxed) != fork::generation() {
            self.generation.store(fork::generation(), Relaxed);
            std::mem::forget(std::mem::take(&mut *content));
        }
        content
    }
}
