//! [`FileStamp`], a key that changes whenever a file does.
//!
//! A file system's clock advances in ticks, so two writes within one tick can leave equal metadata.
//! A stamp is *settled* if the tick of the file's last change was over before the metadata was read.
//! Any later write then gets a later time.
//!
//! A stamp that is not settled must equal no other stamp. But it must still equal its own copies,
//! since a cache compares the key of a run with the copy that it has stored. So such a stamp holds a
//! number that no other stamp has, in any process. That number is serialized too, so a store behaves
//! as memory does.

use std::fs::{self, Metadata};
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use crate::platform::HAS_FILES;
use crate::sync::random;

/// A time in nanoseconds since 1970, which is negative for an earlier time.
type FileTime = i128;

const SECOND: FileTime = 1_000_000_000;
/// An upper bound on a tick of a file system with fine times. Linux's is at most 10 ms, that of
/// Windows about 16 ms, and exFAT rounds down by another 10 ms.
const FINE_TICK: FileTime = 50_000_000;
/// The same for a file system whose times are whole seconds. FAT has only the even seconds.
const COARSE_TICK: FileTime = 2 * SECOND + FINE_TICK;

/// A value for a key that changes whenever a file does.
///
/// It is made from metadata only: the size and the times, and on Unix the inode and the time of the
/// last status change. It does not include the path, so put that in the key too. With the `store`
/// feature it implements serde's `Serialize` and `Deserialize`.
///
/// A file can be written twice within one tick of the file system's clock. So the stamp of a file that
/// was changed that recently equals only its own copies, and the body runs. That lasts for 50 ms, or
/// for about two seconds if the file system's times are whole seconds.
///
/// ```
/// use std::{fs, io, path::Path};
/// use memo_runtime::{FileStamp, memoize};
///
/// #[memoize(key = (path, FileStamp::of(path)), capacity = 1000)]
/// fn line_count(path: &Path) -> io::Result<usize> {
///     Ok(fs::read_to_string(path)?.lines().count())
/// }
///
/// let path = std::env::temp_dir().join(format!("notes-{}", std::process::id()));
/// fs::write(&path, "a b")?;
/// assert_eq!(line_count(&path)?, 1);
/// fs::write(&path, "a\nb")?;
/// assert_eq!(line_count(&path)?, 2);
/// # fs::remove_file(&path)?;
/// # Ok::<(), io::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FileStamp(Observation);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Observation {
    Missing,
    Settled(FileMetadata),
    /// The metadata cannot be trusted, or cannot be read. No other stamp has this number.
    Unique(u128),
}

/// The parts of a file's metadata that a change may alter. A time is `None` if the system lacks it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
struct FileMetadata {
    size: u64,
    /// This is zero except on Unix.
    inode: u64,
    created: Option<FileTime>,
    modified: Option<FileTime>,
    /// Every change sets this to the current time, and no program can choose its value.
    status_changed: Option<FileTime>,
}

impl FileStamp {
    /// Returns the stamp of the file or folder at `path`, after following any links.
    ///
    /// A missing file is a state like any other. The stamp of a folder covers its list of names, but
    /// not their contents. If the metadata cannot be read, the stamp equals no other.
    #[must_use]
    pub fn of(path: impl AsRef<Path>) -> Self {
        Self(observe(path.as_ref()).unwrap_or_else(|| Observation::Unique(unique_number())))
    }
}

/// Returns the state of the file at `path`, or `None` if a later state might look the same.
fn observe(path: &Path) -> Option<Observation> {
    if !HAS_FILES {
        return None;
    }
    // The time comes first. Otherwise a write just after the metadata was read could share its tick,
    // and that tick could still be over by the time that the clock is read.
    let now = file_time(SystemTime::now());
    match fs::metadata(path) {
        Ok(metadata) => {
            let metadata = FileMetadata::new(&metadata);
            metadata.is_settled(now).then_some(Observation::Settled(metadata))
        }
        Err(error) => match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => Some(Observation::Missing),
            _ => None,
        },
    }
}

impl FileMetadata {
    fn new(metadata: &Metadata) -> Self {
        #[cfg(unix)]
        let (inode, status_changed) = {
            use std::os::unix::fs::MetadataExt;
            let seconds = FileTime::from(metadata.ctime());
            (metadata.ino(), Some(seconds * SECOND + FileTime::from(metadata.ctime_nsec())))
        };
        #[cfg(not(unix))]
        let (inode, status_changed) = (0, None);
        Self {
            size: metadata.len(),
            inode,
            created: metadata.created().ok().map(file_time),
            modified: metadata.modified().ok().map(file_time),
            status_changed,
        }
    }

    /// Returns whether any change after the time `now` is certain to alter this metadata.
    fn is_settled(&self, now: FileTime) -> bool {
        let last_change = match (self.status_changed, self.modified) {
            // A program has dated the file in the future, which says nothing about its last change.
            (Some(changed), Some(modified)) if modified > now + COARSE_TICK => changed,
            // Some file systems do not keep the time of the status change up to date.
            (Some(changed), Some(modified)) => changed.max(modified),
            (Some(time), None) | (None, Some(time)) => time,
            (None, None) => return false,
        };
        // A time in the future is not settled. It may come from a file server whose clock is ahead.
        let tick = if last_change % SECOND == 0 { COARSE_TICK } else { FINE_TICK };
        last_change + tick <= now
    }
}

fn file_time(time: SystemTime) -> FileTime {
    match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as FileTime,
        Err(before) => -(before.duration().as_nanos() as FileTime),
    }
}

/// Returns a number that no other call returns, in this process or, almost certainly, in any other.
fn unique_number() -> u128 {
    static CALLS: AtomicU64 = AtomicU64::new(0);
    // A forked child repeats its parent's count and random numbers, so it needs its process id too.
    let process = if cfg!(unix) { u64::from(std::process::id()) } else { 0 };
    let time = if HAS_FILES { file_time(SystemTime::now()) as u64 } else { 0 };
    let distinct = random() ^ time ^ (process << 32);
    (u128::from(distinct) << 64) | u128::from(CALLS.fetch_add(1, Relaxed))
}

/// A stamp is serialized as a pair of options: the metadata, and the unique number. Keys in stores
/// depend on this form, so it must not change.
#[cfg(feature = "store")]
mod serialization {
    use serde::{Deserialize, Deserializer, Serialize, Serializer};

    use super::{FileMetadata, FileStamp, FileTime, Observation, SECOND};

    /// Seconds and nanoseconds, because many formats have no 128-bit numbers.
    type SerializedTime = Option<(i64, u32)>;
    type SerializedMetadata = (u64, u64, [SerializedTime; 3]);
    type SerializedStamp = (Option<SerializedMetadata>, Option<(u64, u64)>);

    fn split(time: Option<FileTime>) -> SerializedTime {
        time.map(|time| (time.div_euclid(SECOND) as i64, time.rem_euclid(SECOND) as u32))
    }

    fn join(time: SerializedTime) -> Option<FileTime> {
        time.map(|(seconds, nanos)| FileTime::from(seconds) * SECOND + FileTime::from(nanos))
    }

    impl Serialize for FileStamp {
        fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
            let serialized: SerializedStamp = match self.0 {
                Observation::Missing => (None, None),
                Observation::Settled(file) => {
                    let times = [file.created, file.modified, file.status_changed].map(split);
                    (Some((file.size, file.inode, times)), None)
                }
                Observation::Unique(number) => (None, Some(((number >> 64) as u64, number as u64))),
            };
            serialized.serialize(serializer)
        }
    }

    impl<'de> Deserialize<'de> for FileStamp {
        fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
            Ok(Self(match SerializedStamp::deserialize(deserializer)? {
                (None, None) => Observation::Missing,
                (Some((size, inode, times)), None) => {
                    let [created, modified, status_changed] = times.map(join);
                    let file = FileMetadata { size, inode, created, modified, status_changed };
                    Observation::Settled(file)
                }
                (_, Some((high, low))) => {
                    Observation::Unique((u128::from(high) << 64) | u128::from(low))
                }
            }))
        }
    }
}

/// These cover the file systems and the clocks that a test cannot count on having.
#[cfg(test)]
mod tests {
    use super::{FileMetadata, FileTime, SECOND};

    const MILLISECOND: FileTime = SECOND / 1000;
    const WHOLE: FileTime = 1_800_000_000 * SECOND;
    const FINE: FileTime = WHOLE + 123;
    const DAY: FileTime = 86_400 * SECOND;

    #[track_caller]
    fn settles_at(time: FileTime, status_changed: Option<FileTime>, modified: FileTime) {
        let modified = Some(modified);
        let file = FileMetadata { size: 0, inode: 0, created: None, modified, status_changed };
        assert_eq!([time - 1, time].map(|now| file.is_settled(now)), [false, true]);
    }

    #[test]
    fn fine_times_settle_after_50_ms_and_whole_seconds_after_two_more_seconds() {
        for (time, tick) in [(FINE, 50 * MILLISECOND), (WHOLE, 2050 * MILLISECOND)] {
            settles_at(time + tick, Some(time), time);
            settles_at(time + tick, None, time);
        }
    }

    #[test]
    fn a_date_that_a_program_has_set_does_not_count() {
        for modified in [WHOLE, WHOLE - DAY, -DAY, WHOLE + DAY] {
            settles_at(FINE + 50 * MILLISECOND, Some(FINE), modified);
        }
    }

    #[test]
    fn a_status_time_that_is_not_kept_up_to_date_does_not_count() {
        settles_at(WHOLE + 2050 * MILLISECOND, Some(FINE - DAY), WHOLE);
    }

    #[test]
    fn a_change_in_the_future_or_at_an_unknown_time_is_not_settled() {
        for (status_changed, modified) in
            [(Some(FINE + DAY), Some(FINE + DAY)), (None, Some(FINE + DAY)), (None, None)]
        {
            let file = FileMetadata { size: 0, inode: 0, created: None, modified, status_changed };
            assert!(!file.is_settled(FINE));
        }
    }
}
