use crate::raw::{Owned, Shape, Table};
use crate::stats::Cause;

fn table() -> Table<()> {
    Table::new(Shape::of::<u32, u32>(), 1, 1)
}

fn hash(key: u32) -> u32 {
    key.wrapping_mul(0x9e37_79b1) >> 1
}

fn add(table: &Table<()>, key: u32) {
    table.lock(0).vacancy(hash(key)).0.fill(0, (&mut Owned::new(key), &mut Owned::new(key)));
}

#[test]
fn copies_that_start_late_suit_the_entries_already_there() {
    let table = table();
    let suited = || table.copies.suit(0, 1);
    (0..1020).for_each(|key| add(&table, key));
    table.start_copies::<u32, u32>();
    assert_eq!(suited(), 1024);
    (1020..1025).for_each(|key| add(&table, key));
    assert!(suited() > 1024);
}

#[test]
fn a_recycled_slot_is_found_at_every_step_of_the_growth_of_the_index() {
    let (table, mut first) = (table(), 0);
    add(&table, first);
    for key in 1..2000 {
        let (mut writer, next) = (table.lock(0), 10_000 + key);
        let entry = (&mut Owned::new(next), &mut Owned::new(next));
        if writer.recycler().0.replace(0, (hash(next), 0), entry, None).is_some() {
            first = next;
        }
        drop(writer);
        add(&table, key);
        assert_eq!(table.lock(0).split().0.find(hash(first), &|_| true), Some(0));
    }
    assert_eq!(first, 11_999);
}

#[test]
fn a_shard_with_no_room_finds_nothing_whatever_other_tables_hold() {
    let found = |table: &Table<()>, key| {
        let shape = Shape::of::<u32, u32>();
        let unlocked = table.search(hash(key), shape).is_some();
        (unlocked, table.lock(0).split().0.may_have(hash(key)))
    };
    let (empty, table) = (table(), table());
    for count in [1, 7, 300] {
        (0..count).for_each(|key| add(&table, key));
        assert!((0..count).all(|key| found(&table, key) == (true, true)));
        assert!((0..count).all(|key| found(&empty, key) == (false, false)));
        assert_eq!(table.lock(0).drain().unwrap().len(), count as usize);
        assert!((0..count).all(|key| found(&table, key) == (false, false)));
    }
}

#[test]
fn keys_that_crowd_one_group_with_like_bytes_are_each_found_and_removed() {
    let table = table();
    // The top byte is the same or one off, and the bits that choose a group are all zero.
    let hash = |key: u32| (key % 3) << 24 | key << 16;
    let find = |key| table.lock(0).split().0.find(hash(key), &|_| true);
    for key in 0..40 {
        table.lock(0).vacancy(hash(key)).0.fill(0, (&mut Owned::new(key), &mut Owned::new(key)));
    }
    let order: Vec<u32> = (0..40).map(|step| step * 17 % 40).collect();
    for (step, &key) in order.iter().enumerate() {
        table.lock(0).remove(key, Cause::Capacity);
        assert_eq!(find(key), None);
        assert!(order[step + 1..].iter().all(|&key| find(key) == Some(key)));
    }
}
