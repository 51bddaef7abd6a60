//! `FileStamp`, on real files. The unit tests beside its source cover coarse and wrong clocks.

use std::path::{Path, PathBuf};
use std::time::Instant;
use std::{fs, io};

use memo_runtime::{FileStamp, memoize};

use crate::support::*;

/// An empty folder, which is removed when this is dropped.
struct Folder(PathBuf);

impl Folder {
    fn new(name: &str) -> Self {
        let path = std::env::temp_dir().join(format!("memo-stamps-{}-{name}", std::process::id()));
        fs::create_dir(&path).unwrap();
        Self(path)
    }

    fn file(&self, name: &str, text: &str) -> PathBuf {
        let path = self.0.join(name);
        fs::write(&path, text).unwrap();
        path
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = fs::remove_dir_all(&self.0);
    }
}

/// Waits until the stamps of `path` are equal, and returns one.
fn settled(path: &Path) -> FileStamp {
    eventually(|| FileStamp::of(path) == FileStamp::of(path));
    FileStamp::of(path)
}

#[test]
fn a_result_follows_its_file_through_writes_in_quick_succession() {
    #[memoize(key = (path, FileStamp::of(path)), handle)]
    fn read(path: &Path) -> io::Result<String> {
        fs::read_to_string(path)
    }
    #[memoize(key = FileStamp::of(path), last)]
    async fn read_async(path: &Path) -> String {
        fs::read_to_string(path).unwrap()
    }
    let folder = Folder::new("quick");
    for number in 100..400 {
        let text = number.to_string();
        let path = folder.file("a", &text);
        assert_eq!([&read(&path).unwrap(), &finish(read_async(&path))], [&text; 2]);
    }
    let path = folder.0.join("a");
    settled(&path);
    for _ in 0..3 {
        assert_eq!(read(&path).unwrap(), "399");
    }
    assert!(read::stats().hits >= 2);
}

#[test]
#[allow(clippy::eq_op, reason = "a key must equal itself")]
fn the_stamp_of_a_file_that_has_just_changed_equals_only_its_copies() {
    let folder = Folder::new("recent");
    // A busy machine may take so long over an attempt that the file has settled.
    eventually(|| {
        let began = Instant::now();
        let path = folder.file("a", "");
        let [first, second] = [FileStamp::of(&path), FileStamp::of(&path)];
        let was_quick = began.elapsed().as_millis() < 20;
        assert!(first == first && (first != second || !was_quick));
        was_quick
    });
}

#[test]
fn a_missing_file_is_a_state_and_an_unreadable_one_equals_no_other() {
    let folder = Folder::new("missing");
    let missing = FileStamp::of(folder.0.join("a"));
    assert_eq!(FileStamp::of(folder.0.join("a")), missing);
    let path = folder.file("a", "");
    assert_ne!(settled(&path), missing);
    assert_eq!(FileStamp::of(path.join("below-a-file")), missing);
    fs::remove_file(&path).unwrap();
    assert_eq!(FileStamp::of(&path), missing);
    assert_ne!(FileStamp::of("no\0name"), FileStamp::of("no\0name"));
}

#[test]
fn a_folder_changes_with_its_names_and_a_file_not_by_being_read() {
    let folder = Folder::new("names");
    let path = folder.file("a", "one");
    let before = [settled(&folder.0), settled(&path)];
    fs::read(&path).unwrap();
    assert_eq!(FileStamp::of(&path), before[1]);
    folder.file("a", "two");
    assert_eq!(FileStamp::of(&folder.0), before[0]);
    fs::rename(&path, folder.0.join("b")).unwrap();
    assert_ne!(settled(&folder.0), before[0]);
}

#[test]
#[cfg(unix)]
fn a_change_is_seen_even_if_the_size_and_a_date_in_the_past_or_future_are_restored() {
    use std::time::SystemTime;

    let folder = Folder::new("dated");
    let year = secs(365 * 86_400);
    for date in [SystemTime::UNIX_EPOCH - year, SystemTime::now() - year, SystemTime::now() + year]
    {
        let write = |text| {
            let path = folder.file("a", text);
            fs::File::open(&path).unwrap().set_modified(date).unwrap();
            settled(&path)
        };
        assert_ne!(write("one"), write("two"));
    }
}

#[test]
#[cfg(unix)]
fn a_link_has_the_stamp_of_its_target() {
    let folder = Folder::new("links");
    let link = folder.0.join("link");
    std::os::unix::fs::symlink("a", &link).unwrap();
    assert_eq!(FileStamp::of(&link), FileStamp::of(folder.0.join("missing")));
    let path = folder.file("a", "one");
    assert_eq!(settled(&path), FileStamp::of(&link));
}
