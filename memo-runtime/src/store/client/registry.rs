//! The stores that this process uses, and the background threads of each.
//!
//! All caches on one store share one [`OpenStore`], and each keeps it open with a [`StoreHandle`].
//! The store closes when it has no handle left, and no invalidation is waiting for a retry. Its
//! threads then end, and the last of them drops this process's reference to the store.
//!
//! No thread of the store has a handle, so the threads never keep their own store open.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::lease_table::renewal_interval;
use super::log_reader::{POLL_INTERVAL, decode_events};
use super::namespace::Namespace;
use super::store_client::{Lane, StoreClient};
use super::tags::{StoreTags, memory_tags};
use crate::cache::after_fork::{self, WatchedCache};
use crate::control::QUEUE_TAG_FOR_STORES;
use crate::control::registry::SyncCore;
use crate::fork;
use crate::store::backend::interface::{DEFAULT_GRACE, DEFAULT_TIMEOUT, Store};
use crate::store::backend::op::{Key, Op};
use crate::store::backend::shared::{SharedStore, StoreId};
use crate::store::error::{Result, StoreError, catch_panic};
use crate::store::format;
use crate::store::version::Version;
use crate::store::workers::PeriodicThread;
use crate::sync::lock;
use crate::wait::{WaitMode, block_on};

/// The longest that dropping the last handle waits for the threads, which may hang in the store.
const MAX_CLOSE_WAIT: Duration = Duration::from_secs(1);

static OPEN_STORES: Mutex<BTreeMap<StoreId, ListedStore>> = Mutex::new(BTreeMap::new());

struct ListedStore {
    store: Arc<OpenStore>,
    /// How many [`StoreHandle`]s the store has.
    handles: usize,
}

/// The client of one store, and the caches that use it.
pub(in crate::store) struct OpenStore {
    id: StoreId,
    client: Arc<StoreClient>,
    /// One for each cache. That of a dropped cache stays until its backlog has been sent.
    namespaces: Mutex<Vec<Arc<Namespace>>>,
    /// The names of the functions that have this store in their `store` option.
    function_names: Mutex<Vec<String>>,
    pub tags: Arc<StoreTags>,
    log_thread: Arc<PeriodicThread>,
    lease_thread: Arc<PeriodicThread>,
    retry_thread: Arc<PeriodicThread>,
    /// Which process opened the store.
    fork_generation: u32,
}

impl OpenStore {
    /// Reserves `name` for a function with the `store` option. Fails if another such function has it.
    pub fn reserve_function_name(&self, name: &str) -> Result<()> {
        let mut names = lock(&self.function_names);
        if names.iter().any(|other| other == name) {
            return Err(StoreError::new(format_args!(
                "two functions use the name `{name}` in one store; give each its own"
            )));
        }
        names.push(name.to_owned());
        Ok(())
    }

    /// Makes the namespace of the cache `memory`. From then on, the invalidations that others make
    /// are applied to that cache.
    pub fn register(&self, version: Version, memory: &Arc<SyncCore>) -> Arc<Namespace> {
        let name = memory.shared().name().unwrap_or_default().to_owned();
        let client = Arc::clone(&self.client);
        let namespace = Arc::new(Namespace::new(client, name, version, Arc::downgrade(memory)));
        lock(&self.namespaces).push(Arc::clone(&namespace));
        after_fork::watch(WatchedCache::Owned(Arc::downgrade(memory)));
        namespace
    }

    /// Whether a `StoredCache` uses this store. Every other namespace is that of a function.
    #[cfg(feature = "testing")]
    pub fn has_stored_cache(&self) -> bool {
        let functions = lock(&self.function_names).len();
        lock(&self.namespaces).len() > functions
    }

    /// Brings memory up to date, if another process has invalidated a tag with one of these `keys` and
    /// the log's thread has not seen that yet.
    ///
    /// A run must do this before its body begins. The body may call another function with the same
    /// tag, and a result made from that function's outdated entry would be stored as valid.
    pub async fn hear_invalidations_of(&self, wait_mode: WaitMode, keys: &[Key]) -> Result<()> {
        let since = self.client.log_reader.position();
        let read_log = Op::Notices { since: Arc::clone(&since) };
        let log = self.client.request_one(wait_mode, Lane::Read, read_log).await?.notices();
        let Some((first, unheard)) = log.split_first() else { return Ok(()) };
        let has_gap = first[..] != since[..];
        let invalidated = self.tags.invalidated_by(&decode_events(unheard));
        if has_gap || memory_tags(keys).any(|tag| invalidated.contains(&tag)) {
            self.log_thread.run_now(wait_mode, self.client.patience()).await?;
        }
        Ok(())
    }

    /// Starts a thread for each periodic task, so that a slow task cannot delay the others. Polling
    /// the log drops users' values, and a retry may clear a whole store.
    fn start_threads(self: &Arc<Self>) {
        fork::BEFORE_RESUME.get_or_init(|| poll_inherited_logs);
        QUEUE_TAG_FOR_STORES.get_or_init(|| queue_tag_for_open_stores);
        let renewal_interval = renewal_interval(self.client.lease_period);
        let started = self.spawn_periodic(&self.log_thread, POLL_INTERVAL, Self::poll_log)
            && self.spawn_periodic(&self.lease_thread, renewal_interval, Self::renew_leases)
            && self.spawn_periodic(&self.retry_thread, POLL_INTERVAL, Self::retry_invalidations);
        if !started {
            self.client.log_reader.mark_unreachable();
        }
    }

    fn spawn_periodic(
        self: &Arc<Self>,
        thread: &Arc<PeriodicThread>,
        interval: Duration,
        task: fn(&Self),
    ) -> bool {
        let this = Arc::clone(self);
        thread.start(interval, move || {
            task(&this);
            Ok(())
        })
    }

    fn poll_log(&self) {
        self.client.log_reader.poll(|events| {
            for namespace in self.namespaces() {
                namespace.apply_to_memory(events);
            }
            self.tags.apply_to_memory(events, || {
                self.namespaces().iter().filter_map(|namespace| namespace.memory()).collect()
            });
        });
    }

    /// Extends the leases that are due for renewal, and waits until the store has replied.
    fn renew_leases(&self) {
        // All renewals are queued before any is awaited, so that they share a round trip.
        let mut replies = Vec::new();
        for namespace in self.namespaces() {
            replies.extend(self.client.queue_renewals(&namespace.leases));
        }
        for reply in replies {
            // A renewal that fails is tried several more times before its lease lapses.
            _ = block_on(reply.wait(WaitMode::Blocking));
        }
    }

    fn retry_invalidations(&self) {
        for namespace in self.namespaces() {
            namespace.retry_backlog();
            namespace.versions.maintain(&self.client);
        }
        self.close_if_unused(&mut lock(&OPEN_STORES));
    }

    /// Copies the list, so that the lock is not held while the store or the user's code is called.
    fn namespaces(&self) -> Vec<Arc<Namespace>> {
        lock(&self.namespaces).clone()
    }

    /// Forgets the namespaces that have no more work. Then closes the store if nothing needs it, and
    /// returns whether this call has closed it.
    fn close_if_unused(&self, open_stores: &mut BTreeMap<StoreId, ListedStore>) -> bool {
        let mut namespaces = lock(&self.namespaces);
        namespaces.retain(|namespace| namespace.is_in_use());
        // If this store has closed, a later opening of the same store may be listed under its id.
        let has_no_handle = open_stores
            .get(&self.id)
            .is_some_and(|listed| std::ptr::eq(&*listed.store, self) && listed.handles == 0);
        if !has_no_handle || !namespaces.is_empty() || self.tags.has_backlog() {
            return false;
        }
        open_stores.remove(&self.id);
        for thread in [&self.log_thread, &self.lease_thread, &self.retry_thread, &self.tags.thread]
        {
            thread.stop();
        }
        true
    }
}

/// Applies the invalidations that were made while a forked child had no threads.
fn poll_inherited_logs() {
    let stores: Vec<Arc<OpenStore>> =
        lock(&OPEN_STORES).values().map(|listed| Arc::clone(&listed.store)).collect();
    for store in stores {
        if store.fork_generation != fork::generation() {
            store.poll_log();
        }
    }
}

/// Queues the invalidation of `tag` for each store that this process has used with tags.
fn queue_tag_for_open_stores(tag: &str) {
    fork::resume();
    // The list stays locked, so that no store closes just before it gets the invalidation.
    for listed in lock(&OPEN_STORES).values() {
        if listed.store.tags.is_used() {
            listed.store.tags.queue_invalidation(format::tag_key(tag));
            listed.store.tags.thread.run_soon();
        }
    }
}

/// Keeps a store open.
pub(in crate::store) struct StoreHandle {
    /// `None` only while the handle is being dropped.
    store: Option<Arc<OpenStore>>,
}

impl StoreHandle {
    /// Opens `store` and starts its threads, unless the store is open already.
    pub fn open(store: &SharedStore) -> Self {
        // These two methods may be the user's code, so they are called before the lock is taken.
        let settings = catch_panic(|| Ok((store.timeout(), store.grace())));
        let (timeout, grace) = settings.unwrap_or((DEFAULT_TIMEOUT, DEFAULT_GRACE));
        let id = StoreId::of(&**store);
        let mut open_stores = lock(&OPEN_STORES);
        let listed = open_stores.entry(id).or_insert_with(|| {
            let client = Arc::new(StoreClient::new(store.clone(), timeout, grace));
            let opened = Arc::new(OpenStore {
                id,
                tags: Arc::new(StoreTags::new(Arc::clone(&client))),
                client,
                namespaces: Mutex::default(),
                function_names: Mutex::default(),
                log_thread: Arc::default(),
                lease_thread: Arc::default(),
                retry_thread: Arc::default(),
                fork_generation: fork::generation(),
            });
            opened.start_threads();
            ListedStore { store: opened, handles: 0 }
        });
        listed.handles += 1;
        Self { store: Some(Arc::clone(&listed.store)) }
    }

    /// Returns a handle of `store` if this process has that store open.
    pub fn find(store: &dyn Store) -> Option<Self> {
        let mut open_stores = lock(&OPEN_STORES);
        let listed = open_stores.get_mut(&StoreId::of(store))?;
        listed.handles += 1;
        Some(Self { store: Some(Arc::clone(&listed.store)) })
    }
}

impl Deref for StoreHandle {
    type Target = OpenStore;

    fn deref(&self) -> &OpenStore {
        self.store.as_ref().expect("the handle has not been dropped")
    }
}

impl Drop for StoreHandle {
    /// If this closes the store, it waits until the threads have let go of the store. The caller
    /// can then copy or delete the store's file.
    fn drop(&mut self) {
        let Some(store) = self.store.take() else { return };
        let mut open_stores = lock(&OPEN_STORES);
        if let Some(listed) = open_stores.get_mut(&store.id) {
            listed.handles -= 1;
        }
        let has_closed = store.close_if_unused(&mut open_stores);
        drop(open_stores);
        // One of the store's threads would wait for itself. A forked child would wait for the
        // references of its parent's threads, which it does not have.
        let can_wait = !fork::is_background_thread() && store.fork_generation == fork::generation();
        let released = store.client.store.released();
        drop(store);
        if has_closed && can_wait {
            block_on(released.wait(WaitMode::Blocking, Some(Instant::now() + MAX_CLOSE_WAIT)));
        }
    }
}
