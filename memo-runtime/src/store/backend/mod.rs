//! The back ends, which keep bytes outside the process.
//!
//! [`interface`] has the public `Store` trait, and [`op`] has its calls as values that can be queued.
//! [`shared`] keeps a store alive for the threads that use it.
//! `redis` and `sqlite` are the built-in back ends. This file runs a batch of operations on any store.

pub(super) mod interface;
pub(super) mod op;
#[cfg(feature = "redis")]
pub(super) mod redis;
pub(super) mod shared;
#[cfg(feature = "sqlite-system")]
pub(super) mod sqlite;

use self::interface::Store;
use self::op::{Op, OpResults, Pipeline};
use crate::store::error::Result;

/// The pipeline of a built-in back end, or `None` for a user's own store.
pub(super) fn pipeline(_store: &dyn Store) -> Option<&dyn Pipeline> {
    #[cfg(feature = "redis")]
    if let Some(redis) = (_store as &dyn std::any::Any).downcast_ref::<redis::Redis>() {
        return Some(redis);
    }
    #[cfg(feature = "sqlite-system")]
    if let Some(sqlite) = (_store as &dyn std::any::Any).downcast_ref::<sqlite::Sqlite>() {
        return Some(sqlite);
    }
    None
}

/// As [`Pipeline::try_get_all`], on any store.
pub(super) fn try_get_all(
    store: &dyn Store,
    keys: &[&[u8]],
) -> Option<Result<Vec<Option<Vec<u8>>>>> {
    match pipeline(store) {
        Some(pipeline) => pipeline.try_get_all(keys),
        None => keys.iter().map(|key| store.try_get(key)).collect(),
    }
}

/// As [`Pipeline::run`], on any store. A store without a pipeline gets one call for each operation,
/// and its first error fails the whole batch.
pub(super) fn run(store: &dyn Store, ops: &[Op], progress: &dyn Fn()) -> OpResults {
    if let Some(pipeline) = pipeline(store) {
        return pipeline.run(ops, progress);
    }
    let mut results = Vec::with_capacity(ops.len());
    for op in ops {
        let output = op.call(store)?;
        progress();
        results.push(Ok(output));
    }
    Ok(results)
}
