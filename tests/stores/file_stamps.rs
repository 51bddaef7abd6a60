//! `FileStamp` in the keys and values of a store.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use memo_runtime::store::Sqlite;
use memo_runtime::{FileStamp, memoize};

use crate::shared::eventually;
use crate::{scratch, scratch_path};

static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("stamps.db"));

#[test]
fn a_record_follows_its_file_and_is_found_once_the_file_has_settled() {
    // Memory keeps nothing, so each hit comes from the store.
    #[memoize(store = STORE, name = "read", key = (path, FileStamp::of(path)), capacity = 0, handle)]
    fn read(path: &Path) -> String {
        fs::read_to_string(path).unwrap_or_default()
    }
    let path = scratch_path("stamped.txt");
    assert_eq!([read(&path), read(&path)], ["", ""]);
    assert_eq!(read::stats().hits, 1);
    for number in 100..200 {
        fs::write(&path, number.to_string()).unwrap();
        assert_eq!(read(&path), number.to_string());
    }
    eventually(|| read(&path) == "199" && read::stats().hits > 1);
    assert_eq!(read::stats().store_errors, 0);
}

#[test]
fn stamps_are_equal_in_a_store_exactly_if_they_are_in_memory() {
    #[memoize(store = STORE, name = "echo", capacity = 0, handle)]
    fn echo(stamp: FileStamp) -> FileStamp {
        stamp
    }
    // The metadata of a path with a zero in it cannot be read, so its stamps are unique.
    let settled = concat!(env!("CARGO_MANIFEST_DIR"), "/LICENSE-MIT");
    let stamps = ["\0", "\0", "no/such/file", settled].map(FileStamp::of);
    assert_eq!([stamps.map(echo), stamps.map(echo)], [stamps; 2]);
    assert_eq!((echo::stats().misses, echo::stats().hits), (4, 4));
}
