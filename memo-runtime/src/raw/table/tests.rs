//! Tests of deferred reclamation. One thread plays every reader, by keeping its protections.

use std::cell::RefCell;

use super::{Protected, RawTable, ReaderSlots, Reclaim, SlabMut, SlotTypes};

/// A table of one shard, in which entry `id` has the value `id`.
struct TestTable {
    types: SlotTypes<(), u32>,
    table: RawTable<(), ()>,
    /// The values that have been reclaimed, in order.
    reclaimed: RefCell<Vec<u32>>,
}

impl Reclaim for &TestTable {
    fn reclaim(&self) {
        self.change(|slab| slab.requeue_released());
    }
}

impl TestTable {
    fn with_entries(count: u32) -> Self {
        let types = SlotTypes::new();
        let table = RawTable::new(1, ReaderSlots::new(1), types.layout(), false);
        let this = Self { types, table, reclaimed: RefCell::default() };
        this.change(|slab| {
            for value in 0..count {
                let (id, uninit) = slab.insert_pending(0, 0);
                types.put_key(uninit, ());
                slab.make_ready(id, 0, |uninit| types.put_value(uninit, value));
            }
        });
        this
    }

    /// Runs `action` under the lock, and reclaims. Nothing may stay behind for later writers.
    fn change(&self, action: impl FnOnce(&mut SlabMut<'_>)) {
        let mut guard = self.table.lock(0);
        let (mut slab, _, _) = guard.exclude_readers();
        action(&mut slab);
        let mut ids = Vec::new();
        slab.reclaim(|id, _| ids.push(id));
        assert_eq!(slab.retired_count(), 0);
        for id in ids {
            let (_, value) = self.types.take(slab.vacate(id));
            self.reclaimed.borrow_mut().extend(value);
        }
    }

    fn remove(&self, id: u32) {
        self.change(|slab| slab.retire(id, None));
    }

    fn protect_by_overflow(&self, id: u32) -> Protected<'_, &Self> {
        self.table.lock(0).protect(id, self)
    }

    fn protect_by_slot(&self, id: u32) -> Protected<'_, &Self> {
        let reader = self.table.read(0).expect("the only writer has the biased lock");
        reader.protect(|slab, _, _| Some(slab.entry(id)), self, true).ok().unwrap()
    }

    fn can_compact(&self) -> bool {
        self.table.lock(0).exclude_readers().0.can_compact()
    }
}

#[test]
fn the_last_reader_of_a_removed_entry_reclaims_it_in_any_order() {
    for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
        let table = TestTable::with_entries(1);
        let mut readers =
            [table.protect_by_slot(0), table.protect_by_overflow(0), table.protect_by_overflow(0)]
                .map(Some);
        table.remove(0);
        for reader in order {
            assert_eq!(table.reclaimed.take(), []);
            readers[reader] = None;
        }
        assert_eq!(table.reclaimed.take(), [0]);
    }
}

#[test]
fn each_of_many_readers_reclaims_only_its_own_entry() {
    const READERS: u32 = 20_000;
    let table = TestTable::with_entries(READERS + 1);
    let mut readers = vec![table.protect_by_slot(0)];
    readers.extend((1..READERS).map(|id| table.protect_by_overflow(id)));
    for id in 0..=READERS {
        table.remove(id);
    }
    assert_eq!(table.reclaimed.take(), [READERS]);
    for (id, reader) in (0..).zip(readers) {
        assert_eq!(*table.types.value(reader.entry()), id);
        drop(reader);
        assert_eq!(table.reclaimed.take(), [id]);
    }
}

#[test]
fn a_burst_of_readers_leaves_no_hazards_and_needs_no_deep_stack() {
    let burst = || {
        let table = TestTable::with_entries(20_000);
        let readers: Vec<_> = (0..20_000).map(|id| table.protect_by_overflow(id)).collect();
        drop(readers);
        assert!(!table.table.lock(0).shard.lock.hazards.may_protect_any());
    };
    std::thread::Builder::new().stack_size(128 << 10).spawn(burst).unwrap().join().unwrap();
}

#[test]
fn a_protected_entry_in_any_page_prevents_compaction() {
    let table = TestTable::with_entries(300);
    for id in 0..300 {
        assert!(table.can_compact());
        let reader = table.protect_by_slot(id);
        assert!(!table.can_compact() && !table.can_compact());
        drop(reader);
    }
    let _reader = table.protect_by_overflow(0);
    assert!(!table.can_compact());
}

#[test]
fn a_scan_prevents_compaction_but_delays_no_drop() {
    let table = TestTable::with_entries(2);
    let stable_ids = table.table.lock(0).keep_ids_stable();
    table.remove(0);
    assert_eq!(table.reclaimed.take(), [0]);
    assert!(!table.can_compact());
    drop(stable_ids);
    assert!(table.can_compact());
}
