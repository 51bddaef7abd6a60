//! The calls of a [`Store`]'s methods, as values.
//!
//! An [`Op`] can be queued and handed to a worker thread. The built-in back ends implement
//! [`Pipeline`], which performs the operations of many callers in one round trip or transaction.

use std::sync::Arc;
use std::time::Duration;

use super::interface::{Record, Store};
use crate::store::error::Result;

/// An encoded key. It is reference-counted, because a worker may outlive the call that sent it.
pub(in crate::store) type Key = Arc<[u8]>;

/// A call of the [`Store`] method of the same name.
pub(in crate::store) enum Op {
    Get(Key),
    Lease { key: Key, expected: Option<u64>, owner: u64, period: Duration },
    Release { key: Key, owner: u64, record: Option<Record> },
    Replace { key: Key, record: Option<Record> },
    Clear { prefix: Key, cursor: Option<String> },
    Announce(Vec<u8>),
    Notices { since: Key },
}

impl Op {
    /// Performs the operation by calling the method of `store`.
    pub fn call(&self, store: &dyn Store) -> Result<OpOutput> {
        match self {
            Self::Get(key) => store.get(key).map(OpOutput::Record),
            Self::Lease { key, expected, owner, period } => {
                store.lease(key, *expected, *owner, *period).map(OpOutput::Holder)
            }
            Self::Release { key, owner, record } => {
                store.release(key, *owner, record.as_ref()).map(OpOutput::Flag)
            }
            Self::Replace { key, record } => {
                store.replace(key, record.as_ref()).map(OpOutput::Flag)
            }
            Self::Clear { prefix, cursor } => {
                store.clear(prefix, cursor.as_deref()).map(OpOutput::Cursor)
            }
            Self::Announce(notice) => store.announce(notice).map(|()| OpOutput::Done),
            Self::Notices { since } => store.notices(since).map(OpOutput::Notices),
        }
    }

    /// The record that the operation writes, if there is one.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Self::Release { record, .. } | Self::Replace { record, .. } => record.as_ref(),
            _ => None,
        }
    }
}

#[cfg(any(feature = "sqlite-system", feature = "redis"))]
impl Op {
    /// Performs this one operation on the current thread.
    pub fn run_alone(self, store: &impl Pipeline) -> Result<OpOutput> {
        store.run(&[self], &|| ())?.remove(0)
    }

    /// The operations with which `check()` tests a store. They do all that a call does to store a
    /// result, and leave nothing behind.
    pub fn check_sequence() -> [Self; 4] {
        // This key has no colon, so it cannot be the key of a function's entry.
        let owner = crate::store::system::random_id();
        let key = || Key::from(format!("check-{owner:x}").as_bytes());
        let record = Some(Record { bytes: vec![0; 64], keep: None });
        [
            Self::Lease { key: key(), expected: None, owner, period: Duration::from_secs(60) },
            Self::Release { key: key(), owner, record },
            Self::Get(key()),
            Self::Replace { key: key(), record: None },
        ]
    }
}

/// What an [`Op`] returned.
pub(in crate::store) enum OpOutput {
    /// From `Get`.
    Record(Option<Vec<u8>>),
    /// From `Lease`: who holds the lease afterwards.
    Holder(Option<u64>),
    /// From `Release`: whether the lease was held. From `Replace`: whether there was a record.
    Flag(bool),
    /// From `Clear`: where the next page starts, if there is one.
    Cursor(Option<String>),
    /// From `Notices`.
    Notices(Vec<Vec<u8>>),
    /// From `Announce`.
    Done,
}

/// Each accessor unwraps the output of one kind of operation, and panics on any other kind.
impl OpOutput {
    pub fn record(self) -> Option<Vec<u8>> {
        let Self::Record(record) = self else { wrong_output() };
        record
    }

    pub fn holder(self) -> Option<u64> {
        let Self::Holder(holder) = self else { wrong_output() };
        holder
    }

    pub fn flag(self) -> bool {
        let Self::Flag(flag) = self else { wrong_output() };
        flag
    }

    pub fn cursor(self) -> Option<String> {
        let Self::Cursor(cursor) = self else { wrong_output() };
        cursor
    }

    pub fn notices(self) -> Vec<Vec<u8>> {
        let Self::Notices(notices) = self else { wrong_output() };
        notices
    }
}

fn wrong_output() -> ! {
    unreachable!("each kind of operation has one kind of output")
}

/// The result of each operation in a batch, or one error if the whole batch failed.
pub(in crate::store) type OpResults = Result<Vec<Result<OpOutput>>>;

/// A store that can perform many operations at little more than the cost of one.
pub(in crate::store) trait Pipeline: Sync {
    /// Performs `ops`, keeping the order of those that have the same key. It calls `progress`
    /// whenever the store responds, which restarts the time-out.
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> OpResults;

    /// As [`Store::try_get`], for several keys in one round trip.
    fn try_get_all(&self, keys: &[&[u8]]) -> Option<Result<Vec<Option<Vec<u8>>>>>;

    /// Another value that leads to the same data, for a worker that cannot borrow this one.
    fn reopen(&self) -> Box<dyn Store>;

    /// How many threads can usefully write at once.
    fn writers(&self) -> usize;

    /// How long a run's lease lasts in this store, if that differs from the usual period.
    fn lease_period(&self) -> Option<Duration> {
        None
    }
}

/// Implements the required methods of [`Store`] for a [`Pipeline`], each as a batch of one operation.
#[cfg(any(feature = "sqlite-system", feature = "redis"))]
macro_rules! store_methods_by_pipeline {
    () => {
        fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
            Op::Get(key.into()).run_alone(self).map(OpOutput::record)
        }

        fn lease(
            &self,
            key: &[u8],
            expected: Option<u64>,
            owner: u64,
            period: Duration,
        ) -> Result<Option<u64>> {
            Op::Lease { key: key.into(), expected, owner, period }
                .run_alone(self)
                .map(OpOutput::holder)
        }

        fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
            let record = record.cloned();
            Op::Release { key: key.into(), owner, record }.run_alone(self).map(OpOutput::flag)
        }

        fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
            Op::Replace { key: key.into(), record: record.cloned() }
                .run_alone(self)
                .map(OpOutput::flag)
        }

        fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>> {
            let cursor = cursor.map(String::from);
            Op::Clear { prefix: prefix.into(), cursor }.run_alone(self).map(OpOutput::cursor)
        }

        fn announce(&self, notice: &[u8]) -> Result<()> {
            Op::Announce(notice.into()).run_alone(self).map(drop)
        }

        fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
            Op::Notices { since: since.into() }.run_alone(self).map(OpOutput::notices)
        }
    };
}
#[cfg(any(feature = "sqlite-system", feature = "redis"))]
pub(in crate::store) use store_methods_by_pipeline;
