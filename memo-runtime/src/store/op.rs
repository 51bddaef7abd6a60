//! Calls of a [`Store`] as data, so that those of many callers can share a round trip.

use std::sync::Arc;
use std::time::Duration;

use super::error::Result;
use super::{Record, Store};

/// An encoded key, shared with the workers.
pub(super) type Key = Arc<[u8]>;

/// A call of the method of this name.
pub(super) enum Op {
    Get(Key),
    Lease { key: Key, expected: Option<u64>, owner: u64, period: Duration },
    Release { key: Key, owner: u64, record: Option<Record> },
    Replace { key: Key, record: Option<Record> },
    Clear { prefix: Key, cursor: Option<String> },
    Announce(Vec<u8>),
    Notices { since: Key },
}

/// What an [`Op`] returned.
pub(super) enum Answer {
    Record(Option<Vec<u8>>),
    Holder(Option<u64>),
    Flag(bool),
    Cursor(Option<String>),
    Notices(Vec<Vec<u8>>),
    Done,
}

/// An outcome for each of some operations, or one error for all.
pub(super) type Answers = Result<Vec<Result<Answer>>>;

/// A store that does many operations for little more than the price of one.
pub(super) trait Pipeline: Sync {
    /// Does `ops`, those on one key in their order. Calls `progress` whenever the store responds.
    fn run(&self, ops: &[Op], progress: &dyn Fn()) -> Answers;

    /// How many threads can usefully write at once.
    fn writers(&self) -> usize;
}

/// Our own stores have one.
pub(super) fn pipeline(_store: &dyn Store) -> Option<&dyn Pipeline> {
    #[cfg(feature = "redis")]
    if let Some(redis) = (_store as &dyn std::any::Any).downcast_ref::<super::Redis>() {
        return Some(redis);
    }
    #[cfg(feature = "sqlite-system")]
    if let Some(sqlite) = (_store as &dyn std::any::Any).downcast_ref::<super::Sqlite>() {
        return Some(sqlite);
    }
    None
}

/// As [`Pipeline::run`], on any store.
pub(super) fn run(store: &dyn Store, ops: &[Op], progress: &dyn Fn()) -> Answers {
    if let Some(pipeline) = pipeline(store) {
        return pipeline.run(ops, progress);
    }
    ops.iter().map(|op| op.call(store).inspect(|_| progress()).map(Ok)).collect()
}

impl Op {
    fn call(&self, store: &dyn Store) -> Result<Answer> {
        match self {
            Self::Get(key) => store.get(key).map(Answer::Record),
            Self::Lease { key, expected, owner, period } => {
                store.lease(key, *expected, *owner, *period).map(Answer::Holder)
            }
            Self::Release { key, owner, record } => {
                store.release(key, *owner, record.as_ref()).map(Answer::Flag)
            }
            Self::Replace { key, record } => store.replace(key, record.as_ref()).map(Answer::Flag),
            Self::Clear { prefix, cursor } => {
                store.clear(prefix, cursor.as_deref()).map(Answer::Cursor)
            }
            Self::Announce(notice) => store.announce(notice).map(|()| Answer::Done),
            Self::Notices { since } => store.notices(since).map(Answer::Notices),
        }
    }

    /// The record that it writes.
    pub fn record(&self) -> Option<&Record> {
        match self {
            Self::Release { record, .. } | Self::Replace { record, .. } => record.as_ref(),
            _ => None,
        }
    }
}

macro_rules! accessors {
    ($($method:ident: $variant:ident($type:ty),)*) => {
        impl Answer {$(
            pub fn $method(self) -> $type {
                let Self::$variant(content) = self else {
                    unreachable!("each kind of operation has one kind of answer")
                };
                content
            }
        )*}
    };
}

accessors! {
    record: Record(Option<Vec<u8>>),
    holder: Holder(Option<u64>),
    flag: Flag(bool),
    cursor: Cursor(Option<String>),
    notices: Notices(Vec<Vec<u8>>),
}

/// Writes the required methods of [`Store`] for a [`Pipeline`].
#[cfg(any(feature = "sqlite-system", feature = "redis"))]
macro_rules! methods_by_pipeline {
    () => {
        fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
            Op::Get(key.into()).alone(self).map(Answer::record)
        }

        fn lease(
            &self,
            key: &[u8],
            expected: Option<u64>,
            owner: u64,
            period: Duration,
        ) -> Result<Option<u64>> {
            Op::Lease { key: key.into(), expected, owner, period }.alone(self).map(Answer::holder)
        }

        fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
            let record = record.cloned();
            Op::Release { key: key.into(), owner, record }.alone(self).map(Answer::flag)
        }

        fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
            Op::Replace { key: key.into(), record: record.cloned() }.alone(self).map(Answer::flag)
        }

        fn clear(&self, prefix: &[u8], cursor: Option<&str>) -> Result<Option<String>> {
            let cursor = cursor.map(String::from);
            Op::Clear { prefix: prefix.into(), cursor }.alone(self).map(Answer::cursor)
        }

        fn announce(&self, notice: &[u8]) -> Result<()> {
            Op::Announce(notice.into()).alone(self).map(drop)
        }

        fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
            Op::Notices { since: since.into() }.alone(self).map(Answer::notices)
        }
    };
}
#[cfg(any(feature = "sqlite-system", feature = "redis"))]
pub(super) use methods_by_pipeline;

#[cfg(any(feature = "sqlite-system", feature = "redis"))]
impl Op {
    pub fn alone(self, store: &impl Pipeline) -> Result<Answer> {
        store.run(&[self], &|| ())?.remove(0)
    }

    /// All that a call does to store a result, on a key of no function. It leaves nothing.
    pub fn trial() -> [Self; 4] {
        // The key of every entry has a colon.
        let owner = super::unique();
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
