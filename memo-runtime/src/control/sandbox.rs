//! A test's own caches, and which of those a thread is in.
//!
//! A call borrows its function's cache for `'static`, and a future may keep that for any time. So a
//! sandbox and its caches are never freed, only emptied.

use std::any::Any;
use std::cell::RefCell;
use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use super::registry::{Shared, sweeper};
use crate::cache::{Broadcasts, upkeep};
use crate::timer::Alarm;

thread_local! {
    /// The latest comes last. They are weak, because a guard may be dropped on another thread.
    static VISITS: RefCell<Vec<Weak<Visit>>> = const { RefCell::new(Vec::new()) };
}

/// What takes the place of the registry and of the functions' `static`s.
pub(crate) struct Sandbox {
    pub(crate) broadcasts: Broadcasts,
    contents: Mutex<Contents>,
    closed: AtomicBool,
}

#[derive(Default)]
struct Contents {
    /// By the address of the `static` that each stands in for.
    stand_ins: HashMap<usize, &'static (dyn Any + Send + Sync)>,
    caches: Vec<Arc<Shared>>,
    sweepers: Vec<Alarm>,
}

impl Sandbox {
    /// The one that this thread entered last, and has not left.
    #[inline]
    pub(crate) fn current() -> Option<&'static Self> {
        Some(Visit::latest()?.0.0)
    }

    /// A number that no other sandbox has.
    pub(crate) fn id(&'static self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    fn contents(&self) -> MutexGuard<'_, Contents> {
        self.contents.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// This sandbox's own version of a `static`.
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

    /// As [`registry::publish`](super::registry::publish).
    pub(crate) fn publish(&self, cache: Arc<Shared>) {
        let mut contents = self.contents();
        contents.sweepers.extend(sweeper(&cache));
        contents.caches.push(cache);
    }

    pub(super) fn caches(&self) -> Vec<Arc<Shared>> {
        self.contents().caches.clone()
    }

    pub(crate) fn is_closed(&self) -> bool {
        self.closed.load(SeqCst)
    }
}

/// Keeps a sandbox open. Dropping it empties the caches for good.
pub(crate) struct Open(&'static Sandbox);

impl Open {
    /// That of [`Sandbox::current`].
    pub(crate) fn current() -> Option<Arc<Self>> {
        Some(Arc::clone(&Visit::latest()?.0))
    }

    pub(crate) fn new() -> Arc<Self> {
        let (broadcasts, contents) = (Broadcasts::new(), Mutex::default());
        Arc::new(Self(Box::leak(Box::new(Sandbox { broadcasts, contents, closed: false.into() }))))
    }
}

impl Drop for Open {
    fn drop(&mut self) {
        self.0.closed.store(true, SeqCst);
        let contents = std::mem::take(&mut *self.0.contents());
        contents.caches.iter().for_each(|cache| upkeep::set_enabled(&**cache, false));
    }
}

/// A thread is in a sandbox for as long as this lives.
pub(crate) struct Visit(Arc<Open>);

impl Visit {
    #[inline]
    fn latest() -> Option<Arc<Self>> {
        VISITS.try_with(|all| all.borrow().iter().rev().find_map(Weak::upgrade)).ok()?
    }

    pub(crate) fn begin(open: &Arc<Open>) -> Arc<Self> {
        let visit = Arc::new(Self(Arc::clone(open)));
        VISITS.with_borrow_mut(|all| {
            all.retain(|visit| visit.strong_count() != 0);
            all.push(Arc::downgrade(&visit));
        });
        visit
    }

    /// The id of its sandbox, unless this thread has another visit there.
    pub(crate) fn id_if_last(&self) -> Option<usize> {
        let visits = VISITS.try_with(|all| all.borrow().clone()).ok()?;
        let is_another = |it: Arc<Self>| !std::ptr::eq(&*it, self) && Arc::ptr_eq(&it.0, &self.0);
        (!visits.iter().filter_map(Weak::upgrade).any(is_another)).then(|| self.0.0.id())
    }
}
