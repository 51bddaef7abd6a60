//! An order of steps that chance seldom gives: a hot entry goes just after its table has grown.

use memo_runtime::memoize;

#[test]
fn a_hot_entry_is_invalidated_at_every_size_of_its_table() {
    #[memoize(handle, skip(version))]
    fn versioned(_key: u64, version: u64) -> u64 {
        version
    }

    for size in 1..2000 {
        (0..20).for_each(|_| assert_eq!(versioned(0, size), size));
        versioned::prime(size, 0);
        assert!(versioned::invalidate(0));
    }
}
