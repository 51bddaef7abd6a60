//! The public [`Store`] trait, which a back end implements, and the [`Record`] that it stores.

use std::any::Any;
use std::time::Duration;

use crate::store::StoreError;

pub(in crate::store) const DEFAULT_TIMEOUT: Duration = Duration::from_millis(500);
pub(in crate::store) const DEFAULT_GRACE: Duration = Duration::from_secs(1);

/// Bytes kept outside the process: a map from keys to records and leases, and a short log.
///
/// Encoding, expiry, time-outs and retries are done for you. Each method must be atomic across
/// everything that shares the store. Methods are called on worker threads, so they may block; one
/// that panics or outlasts [`timeout`](Self::timeout) counts as a store error.
///
/// [The guide](crate::guide::stores#your-own-store) has a complete implementation. A boxed
/// `dyn Store` lets a program choose its back end at run time:
///
/// ```no_run
/// # #[cfg(feature = "sqlite")] {
/// use std::sync::LazyLock;
/// use memo_runtime::store::{Sqlite, Store};
///
/// static STORE: LazyLock<Box<dyn Store>> = LazyLock::new(|| Box::new(Sqlite::new("cache.db")));
/// # }
/// ```
pub trait Store: Any + Send + Sync {
    /// The record under `key`.
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>, StoreError>;

    /// If the lease on `key` is held by `expected`, gives it to `owner` for `period`. Returns who
    /// holds it afterwards. A lease whose period is over is held by `None`.
    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>, StoreError>;

    /// If the lease on `key` was last given to `owner`, ends it, stores `record` if there is one,
    /// and returns true. Otherwise changes nothing.
    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool, StoreError>;

    /// Removes the lease and the record under `key`, then stores `record` if there is one.
    /// Returns whether there was a record.
    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool, StoreError>;

    /// Removes the leases and records of all keys that start with `prefix`.
    ///
    /// To work in pages, return a cursor: it is passed to the next call, where the first call got
    /// `None`. No run that held a lease at the first call may leave a record after the last.
    fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>, StoreError>;

    /// Appends `notice`, an encoded invalidation message, to the log. The oldest notices may be
    /// dropped; keep a few thousand.
    fn announce(&self, notice: &[u8]) -> Result<(), StoreError>;

    /// The log from the notice equal to `since` to its end. If the log has no such notice, returns
    /// only the newest.
    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>, StoreError>;

    /// How long a caller waits for any one method. The default is 500 ms.
    fn timeout(&self) -> Duration {
        DEFAULT_TIMEOUT
    }

    /// About how long memory is trusted while the log cannot be read. The default is a second.
    fn grace(&self) -> Duration {
        DEFAULT_GRACE
    }

    /// [`get`](Self::get) on the thread of a blocking caller, which saves two thread switches.
    ///
    /// Nothing can interrupt it, so return `None`, as the default does, unless it is sure to end
    /// within the time-out. `get` is then called instead.
    fn try_get(&self, key: &[u8]) -> Option<Result<Option<Vec<u8>>, StoreError>> {
        let _ = key;
        None
    }
}

/// An encoded value on its way into a [`Store`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Record {
    /// What [`Store::get`] is to return.
    pub bytes: Vec<u8>,
    /// After this long the record is of no use and should be freed. `None` is for ever.
    pub keep: Option<Duration>,
}
