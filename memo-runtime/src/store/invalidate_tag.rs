//! [`invalidate_tag`], which invalidates a tag in one store and waits until that is done.
//!
//! A store that this process has open gets the invalidation through its backlog, as the plain
//! `invalidate_tag` sends it. Any other store is only borrowed, so it gets one attempt.

use super::backend::op::{Key, Op};
use super::backend::shared::{AsStore, SharedStore};
use super::backend::{self, interface::Store};
use super::client::{StoreHandle, tag_invalidation_ops};
use super::error::{Result, StoreError, catch_panic};
use super::format;
use super::workers::{Priority, QueueLimits, WorkQueue};
use crate::control::invalidate_tag_in_process;
use crate::wait::{WaitMode, block_on};

/// Invalidates every record that has `tag` in `store`, under any name or version.
///
/// Once this returns `Ok`, the store serves no such record, and no run that began earlier is stored.
/// The tag has left this process's memory, and leaves that of other processes as soon as any
/// invalidation does. The cost is the same for any number of records, and the process need never
/// have called the tagged functions.
///
/// # Errors
///
/// If the store fails. Memory is invalidated all the same. If a function or a cache of this process
/// uses the store, the invalidation is retried in the background.
///
/// ```
/// # #[cfg(feature = "sqlite")] {
/// use std::sync::LazyLock;
/// use memo_runtime::memoize;
/// use memo_runtime::store::{self, Sqlite};
///
/// static STORE: LazyLock<Sqlite> = LazyLock::new(|| Sqlite::new(":memory:"));
///
/// #[memoize(store = STORE, name = "greeting", tags = [format!("user:{id}")], handle)]
/// fn greeting(id: u64) -> String {
///     format!("Hello, {id}")
/// }
///
/// greeting(7);
/// store::invalidate_tag(&STORE, "user:7")?;
/// assert_eq!(greeting::peek(7), None);
/// # }
/// # Ok::<(), memo_runtime::store::StoreError>(())
/// ```
pub fn invalidate_tag(
    store: &(impl AsStore + ?Sized),
    tag: &str,
) -> std::result::Result<(), StoreError> {
    block_on(invalidate_in_any_store(store, tag, WaitMode::Blocking))
}

/// As [`invalidate_tag`], on any executor.
///
/// A worker thread talks to the store. The one exception is a `Store` of your own that nothing in
/// this process uses and that is not in an `Arc`. No other thread can borrow that store, so its
/// methods are called on this one.
///
/// # Errors
///
/// As for `invalidate_tag`.
///
/// ```
/// use memo_runtime::store::{self, Store, StoreError};
///
/// async fn forget_user(store: &dyn Store, id: u64) -> Result<(), StoreError> {
///     store::invalidate_tag_async(store, &format!("user:{id}")).await
/// }
/// ```
pub async fn invalidate_tag_async(
    store: &(impl AsStore + ?Sized),
    tag: &str,
) -> std::result::Result<(), StoreError> {
    invalidate_in_any_store(store, tag, WaitMode::Async).await
}

async fn invalidate_in_any_store(
    store: &(impl AsStore + ?Sized),
    tag: &str,
    wait_mode: WaitMode,
) -> Result<()> {
    // An isolated test bypasses stores, except those of the caches that it owns.
    #[cfg(feature = "testing")]
    if crate::control::Sandbox::current().is_some() {
        crate::invalidate_tag(tag);
        if !StoreHandle::find(store.as_store()).is_some_and(|open| open.has_stored_cache()) {
            return Ok(());
        }
    }
    if let Some(open) = StoreHandle::find(store.as_store()) {
        return open.tags.invalidate(wait_mode, tag).await;
    }
    let key = format::tag_key(tag);
    let shared = if wait_mode == WaitMode::Async { store.share() } else { None };
    let sent = match shared {
        Some(shared) => send_through_worker(shared, key).await,
        None => catch_panic(|| send(store.as_store(), &tag_invalidation_ops(key), &|| ())),
    };
    invalidate_tag_in_process(tag);
    sent
}

/// Performs each of `ops` after the one before it has succeeded.
fn send(store: &dyn Store, ops: &[Op], progress: &dyn Fn()) -> Result<()> {
    for op in ops {
        backend::run(store, std::slice::from_ref(op), progress)?.remove(0)?;
    }
    Ok(())
}

async fn send_through_worker(store: SharedStore, key: Key) -> Result<()> {
    let timeout = catch_panic(|| Ok(store.timeout()))?;
    let queue =
        WorkQueue::new(QueueLimits { timeout, workers: 1, jobs: 1 }, move |ops, progress| {
            send(&*store, ops, progress)?;
            Ok(Vec::new())
        });
    queue.submit(Priority::High, tag_invalidation_ops(key).into()).wait(WaitMode::Async).await?;
    Ok(())
}
