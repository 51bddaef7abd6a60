//! Typed access to the keys and values of a table.
//!
//! The table itself does not know its key and value types. A [`SlotTypes`] does, and is the only
//! way to read, write or drop a key or a value. Each `SlotTypes` has a unique id, which the table's
//! layout and every reference to one of its slots carry too. Each access compares the ids, so safe
//! code cannot read a slot as the wrong type.

use std::alloc::Layout;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::slab::{EntryRef, Header, KEY, SlotLayout, TakenSlot, UninitSlot, VALUE};

/// A marker field for a type that shares keys `K` and values `V` between threads. It makes the type
/// invariant in both, and `Send` or `Sync` only if both are `Send` and `Sync`.
pub(crate) type OwnsEntries<K, V> = PhantomData<Arc<(K, V, fn(K, V))>>;

/// The real type of a slot. `repr(C)` puts the header first, where the slab expects it.
#[repr(C)]
struct Slot<K, V> {
    header: Header,
    key: MaybeUninit<K>,
    value: MaybeUninit<V>,
}

/// A number that no other table has. Its two lowest bits are zero, which leaves room for [`KEY`]
/// and [`VALUE`] in the tag of an [`EntryRef`].
#[derive(Clone, Copy)]
struct TableId(u64);

impl TableId {
    fn new() -> Self {
        static TABLES_MADE: AtomicU64 = AtomicU64::new(0);
        Self(TABLES_MADE.fetch_add(1, Relaxed) << 2)
    }

    /// Returns the slot of `entry`. Panics unless the slot belongs to this table, and the parts that
    /// are `needed` are initialised.
    #[inline]
    fn check(self, entry: EntryRef<'_>, needed: u8) -> *mut Header {
        let ignored = u64::from((KEY | VALUE) ^ needed);
        assert!(
            entry.tag | ignored == self.0 | u64::from(KEY | VALUE),
            "the slot is this table's and has that part"
        );
        entry.slot.as_ptr()
    }

    /// Marks `part` of a slot as initialised, and returns the slot. The caller must then write that
    /// part, and must not panic before it has.
    #[inline]
    fn mark_initialized(self, uninit: UninitSlot<'_>, part: u8) -> *mut Header {
        let slot = self.check(uninit.entry, 0);
        let initialized = uninit.entry.tag as u8 & (KEY | VALUE);
        assert!(initialized & part == 0, "the slot does not have that part yet");
        // SAFETY: The slot has a header, and by the invariant of `UninitSlot` nothing else uses it.
        unsafe { (*slot).initialized.set(initialized | part) };
        slot
    }
}

/// Access to the keys `K` and values `V` of the tables that are made with [`Self::layout`].
///
/// Any thread may work on such a table, since the table alone cannot read, copy or drop a key or a
/// value. So it is this type that decides whether a cache is `Send` and `Sync`.
pub(crate) struct SlotTypes<K, V> {
    table_id: TableId,
    entries: OwnsEntries<K, V>,
}

impl<K, V> Clone for SlotTypes<K, V> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<K, V> Copy for SlotTypes<K, V> {}

impl<K, V> SlotTypes<K, V> {
    pub(crate) fn new() -> Self {
        Self { table_id: TableId::new(), entries: PhantomData }
    }

    #[inline]
    pub(crate) fn layout(&self) -> SlotLayout {
        SlotLayout::new(self.table_id.0, const { Layout::new::<Slot<K, V>>() })
    }

    /// Panics if `entry` belongs to another table or has no key.
    #[inline]
    pub(crate) fn key<'a>(&'a self, entry: EntryRef<'a>) -> &'a K {
        let slot = self.table_id.check(entry, KEY) as *mut Slot<K, V>;
        // SAFETY: `check` has shown that this is a `Slot<K, V>` with an initialised key, and an
        // `EntryRef<'a>` keeps the key in place for `'a`.
        unsafe { &*(&raw const (*slot).key as *const K) }
    }

    /// Panics if `entry` belongs to another table or has no value.
    #[inline]
    pub(crate) fn value<'a>(&'a self, entry: EntryRef<'a>) -> &'a V {
        let slot = self.table_id.check(entry, VALUE) as *mut Slot<K, V>;
        // SAFETY: `check` has shown that this is a `Slot<K, V>` with an initialised value, and an
        // `EntryRef<'a>` keeps the value in place for `'a`.
        unsafe { &*(&raw const (*slot).value as *const V) }
    }

    #[inline]
    pub(crate) fn put_key(&self, uninit: UninitSlot<'_>, key: K) {
        let slot = self.table_id.mark_initialized(uninit, KEY) as *mut Slot<K, V>;
        // SAFETY: `mark_initialized` has shown that this is a `Slot<K, V>` that had no key, so nothing
        // borrows the memory of the key.
        unsafe { std::ptr::write(&raw mut (*slot).key as *mut K, key) };
    }

    #[inline]
    pub(crate) fn put_value(&self, uninit: UninitSlot<'_>, value: V) {
        let slot = self.table_id.mark_initialized(uninit, VALUE) as *mut Slot<K, V>;
        // SAFETY: `mark_initialized` has shown that this is a `Slot<K, V>` that had no value, so
        // nothing borrows the memory of the value.
        unsafe { std::ptr::write(&raw mut (*slot).value as *mut V, value) };
    }

    /// Moves the key and the value out of a vacated slot. Each is `None` if the slot had none.
    pub(crate) fn take(&self, taken: TakenSlot<'_>) -> (Option<K>, Option<V>) {
        let slot = self.table_id.check(taken.entry, 0) as *mut Slot<K, V>;
        let initialized = taken.entry.tag as u8;
        // SAFETY: `check` has shown that this is a `Slot<K, V>`. Only initialised parts are read, and
        // by the invariant of `TakenSlot` nothing else will use or drop them.
        unsafe {
            let key = &raw const (*slot).key as *const K;
            let value = &raw const (*slot).value as *const V;
            let key = if initialized & KEY != 0 { Some(std::ptr::read(key)) } else { None };
            let value = if initialized & VALUE != 0 { Some(std::ptr::read(value)) } else { None };
            (key, value)
        }
    }
}

/// Drops the key and value of a vacated slot, for code that does not know their types.
pub(crate) trait DropEntry {
    fn drop_entry(&self, taken: TakenSlot<'_>);
}

impl<K, V> DropEntry for SlotTypes<K, V> {
    fn drop_entry(&self, taken: TakenSlot<'_>) {
        // A debug build would compile a call of `drop` again for each key and value type.
        let _dropped = self.take(taken);
    }
}

#[cfg(all(test, not(any(memo_shuttle, memo_loom))))]
mod tests {
    use super::super::{RawTable, ReaderSlots};
    use super::SlotTypes;

    /// Gives `read` a pending entry that has the key 7, and the types of its table.
    fn with_entry(read: impl Fn(&SlotTypes<u64, u64>, super::EntryRef<'_>)) {
        let types = SlotTypes::new();
        let table = RawTable::<(), ()>::new(1, ReaderSlots::new(1), types.layout(), true);
        let mut guard = table.lock(0);
        let (mut entries, _, _) = guard.exclude_readers();
        let (id, uninit) = entries.insert_pending(0, 0);
        types.put_key(uninit, 7);
        assert_eq!(*types.key(entries.entry(id)), 7);
        read(&types, entries.entry(id));
    }

    #[test]
    #[should_panic = "the slot is this table's and has that part"]
    fn an_entry_is_closed_to_the_types_of_another_table() {
        with_entry(|_, entry| _ = SlotTypes::<String, u64>::new().key(entry));
    }

    #[test]
    #[should_panic = "the slot is this table's and has that part"]
    fn a_value_that_was_never_put_cannot_be_read() {
        with_entry(|types, entry| _ = types.value(entry));
    }
}
