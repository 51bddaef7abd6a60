//! State that a forked child starts afresh.

use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};

use crate::fork;
use crate::sync::lock;

/// A mutex whose content a child does not inherit. The parent's is not even dropped there, since
/// that would wake its tasks and close files that the child may have closed already.
#[derive(Default)]
pub(super) struct PerProcess<T> {
    content: Mutex<T>,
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
