//! The only way to the keys and values of a table.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::slab::{Entry, Header, KEY, Remains, Room, Shape, VALUE};

/// Makes its holder `Send`, `Sync` and variant as a cache of keys `K` and values `V` is.
pub(crate) type Contents<K, V> = PhantomData<Arc<(K, V, fn(K, V))>>;

#[repr(C)]
struct Slot<K, V> {
    header: Header,
    key: MaybeUninit<K>,
    value: MaybeUninit<V>,
}

/// A number that no other table has, with room below it for a slot's contents.
#[derive(Clone, Copy)]
struct Brand(u64);

impl Brand {
    fn new() -> Self {
        static MADE: AtomicU64 = AtomicU64::new(0);
        Self(MADE.fetch_add(1, Relaxed) << 2)
    }

    /// The slot of `entry`. Panics unless it is of this table, and has what is `needed`.
    #[inline]
    fn check(self, entry: Entry<'_>, needed: u8) -> *mut Header {
        let rest = u64::from((KEY | VALUE) ^ needed);
        assert!(entry.tag | rest == self.0 | u64::from(KEY | VALUE), "it is this table's");
        entry.slot.as_ptr()
    }

    /// The slot of `room`, into which the caller must write a `part` without panicking.
    #[inline]
    fn fill(self, room: Room<'_>, part: u8) -> *mut Header {
        let (slot, contents) = (self.check(room.0, 0), room.0.tag as u8 & (KEY | VALUE));
        assert!(contents & part == 0, "it has none yet");
        // SAFETY: a room has a header, and has it to itself.
        unsafe { (*slot).contents.set(contents | part) };
        slot
    }
}

/// The types of the tables that are made from one [`Shape`]. Any thread may work on such a table,
/// since that alone cannot read, copy or drop a key or a value. This decides who can.
pub(crate) struct Types<K, V> {
    brand: Brand,
    contents: Contents<K, V>,
}

impl<K, V> Clone for Types<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for Types<K, V> {}

impl<K, V> Types<K, V> {
    pub(crate) fn new() -> Self {
        Self { brand: Brand::new(), contents: PhantomData }
    }

    #[inline]
    pub(crate) fn shape(&self) -> Shape {
        Shape::new(self.brand.0, const { Layout::new::<Slot<K, V>>() })
    }

    #[inline]
    pub(crate) fn key<'a>(&'a self, entry: Entry<'a>) -> &'a K {
        let slot = self.brand.check(entry, KEY) as *mut Slot<K, V>;
        // SAFETY: the brand says that it is such a slot, and the entry that its key stays.
        unsafe { &*(&raw const (*slot).key as *const K) }
    }

    #[inline]
    pub(crate) fn value<'a>(&'a self, entry: Entry<'a>) -> &'a V {
        let slot = self.brand.check(entry, VALUE) as *mut Slot<K, V>;
        // SAFETY: as in `key`.
        unsafe { &*(&raw const (*slot).value as *const V) }
    }

    #[inline]
    pub(crate) fn put_key(&self, room: Room<'_>, key: K) {
        let slot = self.brand.fill(room, KEY) as *mut Slot<K, V>;
        // SAFETY: it is such a slot, and nobody borrows a key that it did not have.
        unsafe { std::ptr::write(&raw mut (*slot).key as *mut K, key) };
    }

    #[inline]
    pub(crate) fn put_value(&self, room: Room<'_>, value: V) {
        let slot = self.brand.fill(room, VALUE) as *mut Slot<K, V>;
        // SAFETY: as in `put_key`.
        unsafe { std::ptr::write(&raw mut (*slot).value as *mut V, value) };
    }

    pub(crate) fn take(&self, Remains(entry): Remains<'_>) -> (Option<K>, Option<V>) {
        let (slot, has) = (self.brand.check(entry, 0) as *mut Slot<K, V>, entry.tag as u8);
        // SAFETY: it is such a slot, and what it had is now ours.
        unsafe {
            let key = &raw const (*slot).key as *const K;
            let value = &raw const (*slot).value as *const V;
            let key = if has & KEY != 0 { Some(std::ptr::read(key)) } else { None };
            (key, if has & VALUE != 0 { Some(std::ptr::read(value)) } else { None })
        }
    }
}

/// [`Types`], for what is compiled once.
pub(crate) trait Discard {
    fn discard(&self, remains: Remains<'_>);
}

impl<K, V> Discard for Types<K, V> {
    fn discard(&self, remains: Remains<'_>) {
        self.take(remains);
    }
}

#[cfg(all(test, not(memo_shuttle)))]
mod tests {
    use super::super::{Seats, Table};
    use super::Types;

    /// Gives `read` a pending entry that has the key 7, and the types of its table.
    fn with_entry(read: impl Fn(&Types<u64, u64>, super::Entry<'_>)) {
        let types = Types::new();
        let table = Table::<(), ()>::new(1, Seats::new(1), types.shape(), true);
        let mut guard = table.lock(0);
        let mut entries = guard.exclude().0;
        let (id, room) = entries.begin(0, 0);
        types.put_key(room, 7);
        assert_eq!(*types.key(entries.entry(id)), 7);
        read(&types, entries.entry(id));
    }

    #[test]
    #[should_panic = "it is this table's"]
    fn an_entry_is_closed_to_the_types_of_another_table() {
        with_entry(|_, entry| _ = Types::<String, u64>::new().key(entry));
    }

    #[test]
    #[should_panic = "it is this table's"]
    fn a_value_that_was_never_put_cannot_be_read() {
        with_entry(|types, entry| _ = types.value(entry));
    }
}
