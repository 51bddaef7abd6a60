//! Keys and values with their types hidden, so that the cache is compiled once and not once for
//! each pair of types. That is what keeps builds with many memoized functions quick.
//!
//! Every way back to a type is checked. What cannot be checked here is `Send` and `Sync`, which
//! these types claim for any contents. The invariant that makes it sound: each type through which
//! the user reaches them carries a [`Contents`] of the real types, and a cache is handed to another
//! thread (the registry, the timer, a callback) only under `Send + Sync` bounds on both.

use std::any::TypeId;
use std::cell::UnsafeCell;
use std::hint::cold_path;
use std::marker::PhantomData;
use std::mem::{ManuallyDrop, MaybeUninit, needs_drop};
use std::ptr::NonNull;
use std::sync::Arc;

/// Makes its holder `Send` and `Sync` only if keys `K` and values `V` may be shared. It is
/// invariant, because even `'static` types have subtypes, and those have other `TypeId`s.
pub(crate) type Contents<K, V> = PhantomData<Arc<(K, V, fn(K, V))>>;

/// Room for a value in place. One that is larger, or more strictly aligned, is boxed.
#[repr(C, align(16))]
pub(super) struct Room(UnsafeCell<MaybeUninit<[usize; 4]>>);

/// How a type is stored: as itself, or as a `Box` of itself.
pub(super) struct Type {
    id: TypeId,
    pub(super) size: usize,
    pub(super) align: usize,
    pub(super) boxed: bool,
    drop: Option<unsafe fn(*mut u8)>,
}

const fn is_boxed<T>() -> bool {
    size_of::<T>() > size_of::<Room>() || align_of::<T>() > align_of::<Room>()
}

/// # Safety
/// `stored` points to a stored `T`, which is not used again.
unsafe fn drop_stored<T>(stored: *mut u8) {
    // SAFETY: the caller's promise.
    unsafe {
        if const { is_boxed::<T>() } {
            stored.cast::<Box<T>>().drop_in_place();
        } else {
            stored.cast::<T>().drop_in_place();
        }
    }
}

impl Type {
    #[inline]
    pub(super) const fn of<T: 'static>() -> &'static Self {
        const {
            let boxed = is_boxed::<T>();
            &Self {
                id: TypeId::of::<T>(),
                size: if boxed { size_of::<Box<T>>() } else { size_of::<T>() },
                align: if boxed { align_of::<Box<T>>() } else { align_of::<T>() },
                boxed,
                drop: if boxed || needs_drop::<T>() { Some(drop_stored::<T>) } else { None },
            }
        }
    }

    #[inline]
    pub(super) fn needs_drop(&self) -> bool {
        self.drop.is_some()
    }

    #[inline]
    pub(super) fn assert_is(&self, other: &Self) {
        assert!(self.id == other.id, "a cache holds one type of key and one of value");
    }
}

/// A value of any type.
pub struct Owned {
    room: Room,
    ty: &'static Type,
}

// SAFETY: see the top of this file.
unsafe impl Send for Owned {}
// SAFETY: as above.
unsafe impl Sync for Owned {}

impl Owned {
    #[inline]
    pub(crate) fn new<T: 'static>(value: T) -> Self {
        // Built in place, or the compiler fills the rest of the room with zeroes.
        let mut this = MaybeUninit::<Self>::uninit();
        // SAFETY: either the value or its box fits the room, in size and alignment.
        unsafe {
            let room = &raw mut (*this.as_mut_ptr()).room;
            if const { is_boxed::<T>() } {
                room.cast::<Box<T>>().write(Box::new(value));
            } else {
                room.cast::<T>().write(value);
            }
            (&raw mut (*this.as_mut_ptr()).ty).write(Type::of::<T>());
            this.assume_init()
        }
    }

    #[inline]
    pub(crate) fn nothing() -> Self {
        Self::new(())
    }

    /// Panics unless it is a `T`.
    #[inline]
    pub(crate) fn take<T: 'static>(self) -> T {
        self.ty.assert_is(Type::of::<T>());
        let this = ManuallyDrop::new(self);
        let stored = this.room.0.get();
        // SAFETY: the room holds a stored `T`, and will not drop it.
        unsafe {
            if const { is_boxed::<T>() } {
                *stored.cast::<Box<T>>().read()
            } else {
                stored.cast::<T>().read()
            }
        }
    }

    #[inline]
    pub(crate) fn as_ref(&self) -> Ref<'_> {
        // SAFETY: the room holds a stored value of this type for as long as it is borrowed.
        unsafe { Ref::at(self.room.0.get().cast(), self.ty) }
    }

    #[inline]
    pub(crate) fn needs_drop(&self) -> bool {
        self.ty.needs_drop()
    }

    /// Drops the value in place, and leaves [`Self::nothing`].
    #[inline]
    pub(crate) fn clear(&mut self) {
        if let Some(drop) = std::mem::replace(&mut self.ty, Type::of::<()>()).drop {
            // SAFETY: the room holds a stored value of that type, which is no longer claimed.
            unsafe { drop(self.room.0.get().cast()) };
        }
    }

    /// Moves a value in, and forgets its own.
    ///
    /// # Safety
    /// `place` holds a stored value of type `ty`, which is not used again.
    #[inline(always)]
    pub(super) unsafe fn move_from(&mut self, place: *const u8, ty: &'static Type) {
        self.ty = ty;
        // SAFETY: the caller's promise; any stored value fits a room.
        unsafe { copy(place, self.room.0.get().cast(), ty.size) };
    }

    /// Moves the value out, and leaves [`Self::nothing`].
    ///
    /// # Safety
    /// `place` may be written with a stored value of type `ty`. It panics if this is none.
    #[inline(always)]
    pub(super) unsafe fn move_to(&mut self, place: *mut u8, ty: &Type) {
        self.ty.assert_is(ty);
        self.ty = Type::of::<()>();
        // SAFETY: the caller's promise.
        unsafe { copy(self.room.0.get().cast(), place, ty.size) };
    }
}

/// Copies without a call for the commonest sizes.
///
/// # Safety
/// As for [`std::ptr::copy_nonoverlapping`].
#[inline]
unsafe fn copy(from: *const u8, to: *mut u8, size: usize) {
    // SAFETY: the caller's promise.
    unsafe {
        if size == 8 {
            return from.copy_to_nonoverlapping(to, 8);
        }
        cold_path();
        match size {
            16 => from.copy_to_nonoverlapping(to, 16),
            _ => from.copy_to_nonoverlapping(to, size),
        }
    }
}

impl Drop for Owned {
    #[inline]
    fn drop(&mut self) {
        if let Some(drop) = self.ty.drop {
            // SAFETY: the room holds a stored value of this type.
            unsafe { drop(self.room.0.get().cast()) };
        }
    }
}

/// A shared reference to a value of any type.
#[derive(Clone, Copy)]
pub struct Ref<'a> {
    value: NonNull<u8>,
    ty: &'static Type,
    life: PhantomData<&'a ()>,
}

impl<'a> Ref<'a> {
    #[inline]
    pub(crate) fn new<T: 'static>(value: &'a T) -> Self {
        Self { value: NonNull::from_ref(value).cast(), ty: Type::of::<T>(), life: PhantomData }
    }

    /// # Safety
    /// `place` holds a stored value of type `ty`, which may be shared for `'a`.
    #[inline]
    pub(super) unsafe fn at(place: *mut u8, ty: &'static Type) -> Self {
        // SAFETY: the caller's promise; a box of a sized type is a pointer to it.
        let value = unsafe {
            NonNull::new_unchecked(if ty.boxed { place.cast::<*mut u8>().read() } else { place })
        };
        Self { value, ty, life: PhantomData }
    }

    /// Panics unless it is a `T`.
    #[inline]
    pub(crate) fn get<T: 'static>(self) -> &'a T {
        self.ty.assert_is(Type::of::<T>());
        // SAFETY: it points to a `T`.
        unsafe { &*self.value.as_ptr().cast() }
    }
}

/// How two keys of one type compare.
pub(crate) type Same = fn(Ref<'_>, Ref<'_>) -> bool;

/// How a value of one type is cloned.
pub(crate) type Cloner = fn(Ref<'_>) -> Owned;

pub(crate) fn cloner<T: Clone + 'static>(value: Ref<'_>) -> Owned {
    Owned::new(value.get::<T>().clone())
}
