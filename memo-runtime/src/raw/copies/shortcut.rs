//! The way from a function's `static` to its copies, in as few instructions as can be.

use std::any::TypeId;
use std::marker::PhantomData;
use std::ptr::null_mut;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};

use super::{Cells, Sheet};
use crate::raw::erased::Contents;

/// Names one cache of keys `K` and values `V`. Tags at the same address have the same types.
pub(crate) struct Tag<K, V>(&'static TypeId, Contents<K, V>);

impl<K: 'static, V: 'static> Tag<K, V> {
    #[inline]
    pub(crate) const fn of<M: 'static>() -> Self {
        Self(const { &TypeId::of::<(M, K, V)>() }, PhantomData)
    }
}

impl<K, V> Tag<K, V> {
    #[inline]
    pub(crate) fn id(&self) -> &'static TypeId {
        self.0
    }

    #[inline]
    fn address(&self) -> *mut TypeId {
        std::ptr::from_ref(self.0).cast_mut()
    }
}

impl<K, V> Clone for Tag<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Tag<K, V> {}

/// Leads from a `static` to a cache's cells and their owner `O`, with one comparison for a check.
pub(crate) struct Shortcut<O: 'static> {
    sheet: AtomicPtr<Sheet>,
    /// Invariant: set once, before `sheet`. Both live for ever.
    owner: AtomicPtr<O>,
}

impl<O: Sync> Shortcut<O> {
    pub(crate) const fn new() -> Self {
        Self { sheet: AtomicPtr::new(null_mut()), owner: AtomicPtr::new(null_mut()) }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn get<K, V>(&self, tag: Tag<K, V>) -> Option<(&'static O, Cells<'static, K, V>)> {
        // SAFETY: the invariant, and `set` gave the sheet this tag as `Cells` of its types.
        unsafe {
            let sheet = self.sheet.load(Acquire).as_ref()?;
            if sheet.tag.load(Acquire) != tag.address() {
                return None;
            }
            let owner = self.owner.load(Relaxed);
            std::hint::assert_unchecked(!owner.is_null());
            Some((&*owner, Cells(sheet, PhantomData)))
        }
    }

    /// Does nothing if it leads to another owner.
    #[inline]
    pub(crate) fn set<K, V>(
        &self,
        tag: Tag<K, V>,
        owner: &'static O,
        cells: &Cells<'static, K, V>,
    ) {
        let (owner, sheet) =
            (std::ptr::from_ref(owner).cast_mut(), std::ptr::from_ref(cells.0).cast_mut());
        let claim = |found: *mut O| found.is_null().then_some(owner);
        if self.owner.try_update(AcqRel, Acquire, claim).err().is_none_or(|found| found == owner)
            && self.sheet.load(Relaxed) != sheet
        {
            let _ = cells.0.tag.compare_exchange(null_mut(), tag.address(), AcqRel, Relaxed);
            self.sheet.store(sheet, Release);
        }
    }
}
