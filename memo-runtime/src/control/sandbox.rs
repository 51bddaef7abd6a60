//! The sandboxes behind `testing::isolate`, each of which holds the caches of one test.
//!
//! While a thread is inside a sandbox, each memoized function uses a replacement for its `static`,
//! and new caches are registered in the sandbox instead of the process's registry.
//!
//! A call borrows its function's cache for `'static`, and a future can keep that borrow for any
//! length of time. So a sandbox and its caches are leaked. Closing the sandbox only empties them.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::registry::{SyncCore, start_sweeper};
use crate::cache::{GlobalBarriers, invalidate};
use crate::timer::Alarm;

thread_local! {
    /// This thread's visits, with the latest last. The references are weak, because a visit's guard
    /// may be dropped on another thread.
    static VISITS: RefCell<Vec<Weak<SandboxVisit>>> = const { RefCell::new(Vec::new()) };
}

/// One test's replacement for the registry and for the functions' `static`s.
pub(crate) struct Sandbox {
    pub(crate) barriers: GlobalBarriers,
    contents: Mutex<SandboxContents>,
    closed: AtomicBool,
}

#[derive(Default)]
struct SandboxContents {
    /// The replacement for each `static`, by the address of that `static`.
    stand_ins: HashMap<usize, &'static (dyn Any + Send + Sync)>,
    caches: Vec<Arc<SyncCore>>,
    sweepers: Vec<Alarm>,
}

impl Sandbox {
    /// Returns the sandbox that this thread entered last and has not left.
    #[inline]
    pub(crate) fn current() -> Option<&'static Self> {
        Some(SandboxVisit::latest()?.owner.sandbox)
    }

    /// Returns a number that no other sandbox has.
    pub(crate) fn id(&'static self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn contents(&self) -> MutexGuard<'_, SandboxContents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns this sandbox's replacement for `original`, and calls `make` to create it on first
    /// use.
    pub(crate) fn stand_in<T: Send + Sync>(
        &self,
        original: &'static T,
        make: impl FnOnce() -> T,
    ) -> &'static T {
        let mut contents = self.contents();
        let entry = contents.stand_ins.entry(std::ptr::from_ref(original).addr());
        let stand_in = *entry.or_insert_with(|| Box::leak(Box::new(make())));
        stand_in.downcast_ref().expect("one address has one type")
    }

    /// Registers a cache in this sandbox, and starts its `sweep`.
    pub(crate) fn publish(&self, cache: Arc<SyncCore>) {
        let mut contents = self.contents();
        contents.sweepers.extend(start_sweeper(&cache));
        contents.caches.push(cache);
    }

    pub(super) fn caches(&self) -> Vec<Arc<SyncCore>> {
        self.contents().caches.clone()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// Keeps a sandbox open. Dropping the owner empties and disables the sandbox's caches.
pub(crate) struct SandboxOwner {
    sandbox: &'static Sandbox,
}

impl SandboxOwner {
    /// Returns the owner of [`Sandbox::current`].
    pub(crate) fn current() -> Option<Arc<Self>> {
        Some(Arc::clone(&SandboxVisit::latest()?.owner))
    }

    /// Creates an empty sandbox.
    pub(crate) fn new() -> Arc<Self> {
        let sandbox = Sandbox {
            barriers: GlobalBarriers::new(),
            contents: Mutex::default(),
            closed: AtomicBool::new(false),
        };
        Arc::new(Self { sandbox: Box::leak(Box::new(sandbox)) })
    }
}

impl Drop for SandboxOwner {
    fn drop(&mut self) {
        self.sandbox.closed.store(true, SeqCst);
        let contents = std::mem::take(&mut *self.sandbox.contents());
        for cache in &contents.caches {
            invalidate::set_enabled(&**cache, false);
        }
    }
}

/// Keeps a thread inside a sandbox until it is dropped.
pub(crate) struct SandboxVisit {
    owner: Arc<SandboxOwner>,
}

impl SandboxVisit {
    /// Returns this thread's latest visit that has not ended.
    #[inline]
    fn latest() -> Option<Arc<Self>> {
        VISITS.try_with(|visits| visits.borrow().iter().rev().find_map(Weak::upgrade)).ok()?
    }

    /// Makes this thread enter the sandbox of `owner`.
    pub(crate) fn begin(owner: &Arc<SandboxOwner>) -> Arc<Self> {
        let visit = Arc::new(Self { owner: Arc::clone(owner) });
        VISITS.with_borrow_mut(|visits| {
            visits.retain(|visit| visit.strong_count() != 0);
            visits.push(Arc::downgrade(&visit));
        });
        visit
    }

    /// Returns the id of the sandbox, or `None` if this thread has another visit to it.
    pub(crate) fn sandbox_id_if_last_visit(&self) -> Option<usize> {
        let visits = VISITS.try_with(|visits| visits.borrow().clone()).ok()?;
        for other in visits.iter().filter_map(Weak::upgrade) {
            if !std::ptr::eq(&*other, self) && Arc::ptr_eq(&other.owner, &self.owner) {
                return None;
            }
        }
        Some(self.owner.sandbox.id())
    }
}
