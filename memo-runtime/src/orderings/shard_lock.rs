//! Models of a shard's lock and hazards, on a real table of one shard with one entry.
//!
//! The shard's reader state and the entry's value are loom's cells. Loom fails a model if a write to
//! such a cell is not ordered with every other access to it, which in real code is a data race.

use std::rc::Rc;

use loom::cell::Cell;
use loom::{model, thread};

use crate::raw::{Protected, RawTable, ReaderSlots, Reclaim, SlabMut, SlotTypes, prefer_slot};

/// The id of the entry.
const ID: u32 = 0;

struct TestShard {
    types: SlotTypes<(), Cell<u32>>,
    table: RawTable<Cell<u32>, ()>,
    /// How often the entry has been dropped. Loom does not see this cell.
    drops: std::cell::Cell<u32>,
}

impl Reclaim for &TestShard {
    fn reclaim(&self) {
        self.write(|_| ());
    }
}

impl TestShard {
    /// Reader slot 0, which the model's first thread prefers, starts with the biased lock.
    fn new() -> Rc<Self> {
        let types = SlotTypes::new();
        let table = RawTable::new(1, ReaderSlots::new(2), types.layout(), false);
        let shard = Self { types, table, drops: 0.into() };
        shard.write(|slab| {
            let (id, uninit) = slab.insert_pending(0, 0);
            types.put_key(uninit, ());
            slab.make_ready(id, 0, |uninit| types.put_value(uninit, Cell::new(0)));
        });
        Rc::new(shard)
    }

    /// Writes to the reader state, runs `action`, and drops the entry if that can be reclaimed.
    fn write(&self, action: impl FnOnce(&mut SlabMut<'_>)) {
        let mut guard = self.table.lock(0);
        let (mut slab, reader_state, ()) = guard.exclude_readers();
        reader_state.set(1);
        action(&mut slab);
        slab.requeue_released();
        let mut is_reclaimable = false;
        slab.reclaim(|_, _| is_reclaimable = true);
        if is_reclaimable {
            let (_, value) = self.types.take(slab.vacate(ID));
            value.unwrap().set(1);
            self.drops.set(self.drops.get() + 1);
        }
    }

    fn remove(&self) {
        self.write(|slab| slab.retire(ID, None));
    }

    /// Takes the lock from reader slot `slot`, and grants reader bias to that slot.
    fn grant_bias(&self, slot: usize) {
        prefer_slot(slot);
        self.table.lock(0).unlock_and_grant_bias();
        prefer_slot(0);
    }

    /// Reads the reader state and the value without the mutex, if this thread's slot has bias.
    fn read_biased(&self) {
        let Some(reader) = self.table.read(0) else { return };
        let entry = reader.protect(
            |slab, reader_state, _| {
                reader_state.get();
                Some(slab.ready(ID)?.entry)
            },
            self,
            true,
        );
        self.read_value(entry.ok());
    }

    /// Writes to the reader state, if a read can be turned into a lock.
    fn upgrade_and_write(&self) {
        let Some(reader) = self.table.read(0) else { return };
        let Some(mut guard) = reader.try_upgrade() else { return };
        let (_, reader_state, ()) = guard.exclude_readers();
        reader_state.set(1);
    }

    /// Protects the entry with an overflow hazard, unless it has been removed.
    fn protect(&self) -> Option<Protected<'_, &Self>> {
        let mut guard = self.table.lock(0);
        let (slab, ..) = guard.view();
        slab.ready(ID)?;
        Some(guard.protect(ID, self))
    }

    /// Reads the value, and then releases the protection.
    fn read_value(&self, entry: Option<Protected<'_, &Self>>) {
        if let Some(entry) = entry {
            self.types.value(entry.entry()).get();
        }
    }
}

/// Runs `other` on a new thread that prefers reader slot `slot`, and `own` on this thread.
fn race(shard: &Rc<TestShard>, slot: usize, other: fn(&TestShard), own: fn(&TestShard)) {
    let shared = Rc::clone(shard);
    let thread = thread::spawn(move || {
        prefer_slot(slot);
        other(&shared);
    });
    own(shard);
    thread.join().unwrap();
}

#[test]
pub(super) fn a_biased_reader_never_races_with_a_removal() {
    model(|| {
        let shard = TestShard::new();
        shard.grant_bias(1);
        race(&shard, 1, TestShard::read_biased, TestShard::remove);
        // Loom can delay a release for longer than any writer waits, which leaves the entry to the
        // next writer.
        shard.write(|_| ());
        assert_eq!(shard.drops.get(), 1);
    });
}

#[test]
pub(super) fn a_grant_publishes_earlier_writes() {
    model(|| {
        let shard = TestShard::new();
        // This ends the biased lock. Revoking that after the write would publish the write too.
        shard.grant_bias(1);
        race(&shard, 1, TestShard::read_biased, |shard| {
            shard.write(|_| ());
            shard.grant_bias(1);
        });
    });
}

#[test]
pub(super) fn the_biased_lock_publishes_earlier_writes() {
    model(|| {
        let shard = TestShard::new();
        shard.grant_bias(1);
        race(&shard, 0, TestShard::read_biased, |shard| {
            // The second write in a row makes slot 0 the bias owner.
            shard.write(|_| ());
            shard.write(|_| ());
        });
    });
}

#[test]
pub(super) fn the_bias_owner_never_races_with_another_writer() {
    model(|| race(&TestShard::new(), 1, |shard| shard.write(|_| ()), |shard| shard.write(|_| ())));
}

#[test]
pub(super) fn an_upgraded_read_never_races_with_another_thread() {
    // The other thread ends the biased lock, and then both slots read with a reader's grant.
    model(|| {
        race(&TestShard::new(), 0, TestShard::upgrade_and_write, |shard| {
            shard.grant_bias(1);
            shard.grant_bias(0);
            prefer_slot(1);
            shard.read_biased();
        });
    });
}

/// Races a reader that uses an overflow hazard against a thread that removes the entry. The entry
/// must be dropped by the time both have returned, with no help from a later writer.
fn race_with_overflow(read: fn(&TestShard), remove: fn(&TestShard)) {
    let shard = TestShard::new();
    // This ends the biased lock, so both threads take the mutex and the model stays small.
    shard.grant_bias(1);
    race(&shard, 1, read, remove);
    assert_eq!(shard.drops.get(), 1);
}

#[test]
pub(super) fn an_inline_overflow_hazard_outlasts_its_reader() {
    model(|| race_with_overflow(|shard| shard.read_value(shard.protect()), TestShard::remove));
}

#[test]
pub(super) fn a_reused_overflow_hazard_outlasts_its_earlier_reader() {
    model(|| {
        race_with_overflow(
            |shard| shard.read_value(shard.protect()),
            |shard| {
                shard.read_value(shard.protect());
                shard.remove();
            },
        );
    });
}

#[test]
pub(super) fn a_counted_overflow_hazard_outlasts_its_reader() {
    model(|| {
        race_with_overflow(
            |shard| {
                let first = shard.protect();
                let second = shard.protect();
                shard.read_value(first);
                shard.read_value(second);
            },
            TestShard::remove,
        );
    });
}
