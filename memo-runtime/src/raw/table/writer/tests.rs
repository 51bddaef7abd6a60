use crate::raw::{Owned, Shape, Table};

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
