//! The list of a function's versions, through which an invalidation finds the records of them all.
//!
//! The list is an ordinary record, so any store can hold it. A process adds its version to the list
//! before it runs the body, so a version that is not listed has no records to remove. Version 0 is
//! always assumed to exist, which means that most functions need no list.
//!
//! **Forgetting.** Text versions change with every build, so the list keeps only the most recent.
//! The process that pushes a version out *retires* it, in three steps:
//!
//! 1. Mark the version on the list. Invalidations still reach it. A process that runs the version
//!    takes the mark off before it writes another record.
//! 2. Remove the version's records and leases, and tell its processes to empty their memory.
//! 3. Take the version off the list, if it still has the same mark.
//!
//! **A lost list.** A store may evict the list, and an invalidation then misses versions. But every
//! invalidation sends a message for version 0. A process that reads such a message without one for
//! its own version checks the list. If its version has been missing, it does step 2 for itself.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::log_reader::LogEvent;
use super::message::{InvalidationMessage, NO_SENDER};
use super::store_client::{Lane, StoreClient};
use crate::clock::{Clock, nanos};
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op};
use crate::store::error::{Result, StoreError};
use crate::store::format::{self, ListedVersions, MAX_TEXT_VERSIONS};
use crate::store::system::{random_id, sleep_until};
use crate::store::version::Version;
use crate::sync::lock;
use crate::wait::{WaitMode, block_on};

/// A process that reads records also reads the list this often. A store that evicts by recency
/// then keeps the list for as long as the records.
const CHECK_INTERVAL: Duration = Duration::from_secs(10);
/// The period of the lease under which the list is changed.
const LIST_LEASE_PERIOD: Duration = Duration::from_secs(1);
/// The pause between attempts to get that lease.
const RETRY_PAUSE: Duration = Duration::from_millis(10);
/// A call spends about this long on retiring versions, and leaves the rest to a background thread.
/// That thread cannot do it all, because a command-line program may exit before the thread runs.
const MAX_RETIRING_IN_CALL: Duration = Duration::from_millis(500);

/// Where this process's version stands on the list, from the worst to the best.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Standing {
    Missing,
    /// A text version that is retiring, or will be soon.
    Old,
    /// A text version in the newer half of the list. This is good enough for a write. Asking for more
    /// would make two versions that run side by side rewrite the list on every miss.
    Recent,
    /// The most recently used text version, or any numbered version.
    Newest,
}

pub(super) struct VersionList {
    name: String,
    own_version: Version,
    /// The key of the list's record.
    key: Key,
    seen: Mutex<SeenOnList>,
    /// When a reader should next check that the list still has `own_version`.
    next_check: AtomicU64,
    /// The log shows an invalidation that may have missed `own_version`.
    may_have_been_missed: AtomicBool,
    /// A call has left versions for the background thread to retire.
    has_unfinished_retiring: AtomicBool,
}

/// What this process has learnt from reading the list.
struct SeenOnList {
    /// The latest reading. A lost list is rebuilt from this.
    versions: ListedVersions,
    /// The own version has been on the list, so it may have records and entries in memory.
    was_listed: bool,
    /// The own version has been missing after that.
    was_lost: bool,
}

impl VersionList {
    pub fn new(name: &str, own_version: Version) -> Self {
        let mut versions = ListedVersions::default();
        versions.numbered.insert(0);
        if !own_version.is_text {
            versions.numbered.insert(own_version.number);
        }
        Self {
            name: name.to_owned(),
            own_version,
            key: format::versions_key(name).into(),
            seen: Mutex::new(SeenOnList { versions, was_listed: false, was_lost: false }),
            next_check: AtomicU64::new(0),
            may_have_been_missed: AtomicBool::new(false),
            has_unfinished_retiring: AtomicBool::new(false),
        }
    }

    /// Whether this process's version has to be on the list.
    pub fn needs_listing(&self) -> bool {
        self.own_version.number != 0
    }

    pub fn is_check_due(&self) -> bool {
        self.needs_listing() && self.next_check.load(Relaxed) <= Clock::default().recent()
    }

    /// Returns true to one caller when a check is due. That caller must call [`Self::ensure_listed`].
    pub fn claim_check(&self) -> bool {
        let now = Clock::default().recent();
        self.is_check_due() && self.next_check.swap(now + nanos(CHECK_INTERVAL), Relaxed) <= now
    }

    /// The operation that reads the list. Pass its record to [`Self::merge`].
    pub fn read_op(&self) -> Op {
        Op::Get(Arc::clone(&self.key))
    }

    /// Takes note of the list's `record`. Returns where our own version stands in the record, and
    /// the list with whatever it has lost put back.
    pub fn merge(&self, record: Option<Vec<u8>>) -> (Standing, ListedVersions) {
        let listed = record.as_deref().map(ListedVersions::decode);
        let standing = listed.as_ref().map_or(Standing::Missing, |list| self.standing_in(list));
        let mut seen = lock(&self.seen);
        if let Some(mut listed) = listed {
            listed.restore_from(&seen.versions);
            seen.versions = listed;
        }
        if standing == Standing::Missing {
            seen.was_lost = seen.was_listed;
        } else {
            seen.was_listed = true;
        }
        (standing, seen.versions.clone())
    }

    fn standing_in(&self, list: &ListedVersions) -> Standing {
        let Version { number, is_text } = self.own_version;
        if !list.contains(number) {
            return Standing::Missing;
        }
        if !is_text {
            return Standing::Newest;
        }
        match list.text.iter().rev().position(|version| *version == number) {
            Some(0) => Standing::Newest,
            Some(newer) if newer < MAX_TEXT_VERSIONS / 2 => Standing::Recent,
            _ => Standing::Old,
        }
    }

    /// Reads the list from the store. See [`Self::merge`] for the result.
    async fn read(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
    ) -> Result<(Standing, ListedVersions)> {
        let list = client.request_one(wait_mode, Lane::Read, self.read_op()).await?;
        Ok(self.merge(list.record()))
    }

    /// Reads the list, and returns the key prefix of each version that an invalidation must reach.
    pub async fn prefixes(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
    ) -> Result<Vec<Vec<u8>>> {
        let (_, list) = self.read(client, wait_mode).await?;
        let mut versions = list.all();
        versions.insert(self.own_version.number);
        Ok(versions.into_iter().map(|version| format::prefix(&self.name, version)).collect())
    }

    /// Adds this process's version to the list or moves it up, unless it has the `wanted` standing.
    pub async fn ensure_listed(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
        wanted: Standing,
    ) -> Result<()> {
        if !self.needs_listing() {
            return Ok(());
        }
        let start = Instant::now();
        let add_own = |list: &mut ListedVersions| {
            // A numbered version is on every list that `merge` returns.
            if self.own_version.is_text {
                list.use_text(self.own_version.number, random_id());
            }
        };
        loop {
            let (standing, _) = self.read(client, wait_mode).await?;
            if standing >= wanted {
                return Ok(());
            }
            if let Some(list) = self.try_rewrite(client, wait_mode, add_own).await? {
                lock(&self.seen).was_listed = true;
                let deadline = Instant::now() + MAX_RETIRING_IN_CALL;
                self.retire(client, wait_mode, &list, Some(deadline)).await;
                return Ok(());
            }
            if start.elapsed() > client.timeout.saturating_add(LIST_LEASE_PERIOD * 4) {
                return Err(StoreError::new("the list of versions stays locked"));
            }
            sleep_until(wait_mode, Instant::now() + RETRY_PAUSE).await;
        }
    }

    /// Applies `change` to the list under a lease, so that two processes cannot overwrite each
    /// other's changes. Returns the new list, or `None` if another process has the lease.
    async fn try_rewrite(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
        change: impl FnOnce(&mut ListedVersions),
    ) -> Result<Option<ListedVersions>> {
        let key = Arc::clone(&self.key);
        let owner = random_id();
        let lease =
            Op::Lease { key: Arc::clone(&key), expected: None, owner, period: LIST_LEASE_PERIOD };
        let mut outputs =
            client.request(wait_mode, Lane::Write, vec![lease, self.read_op()]).await?;
        if outputs.remove(0).holder() != Some(owner) {
            return Ok(None);
        }
        let (_, mut list) = self.merge(outputs.remove(0).record());
        change(&mut list);
        let record = Some(Record { bytes: list.encode(), keep: None });
        let release = Op::Release { key, owner, record };
        let is_written = client.request_one(wait_mode, Lane::Write, release).await?.flag();
        Ok(if is_written { Some(list) } else { None })
    }

    /// Retires the versions that `list` has marked. What fails, or is not done by the `deadline`, is
    /// left to [`Self::maintain`].
    async fn retire(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
        list: &ListedVersions,
        deadline: Option<Instant>,
    ) {
        for (&version, token) in &list.retiring {
            let forget = |list: &mut ListedVersions| {
                if list.retiring.get(&version) == Some(token) {
                    list.remove(version);
                }
            };
            let is_forgotten = self.purge(client, wait_mode, version, deadline).await.is_ok()
                && matches!(self.try_rewrite(client, wait_mode, forget).await, Ok(Some(_)));
            if !is_forgotten {
                self.has_unfinished_retiring.store(true, SeqCst);
                return;
            }
        }
    }

    /// Removes the records and leases of `version`, and then has its processes empty their memory.
    async fn purge(
        &self,
        client: &StoreClient,
        wait_mode: WaitMode,
        version: u64,
        deadline: Option<Instant>,
    ) -> Result<()> {
        let prefix = Key::from(format::prefix(&self.name, version));
        let mut cursor = None;
        loop {
            if deadline.is_some_and(|deadline| deadline <= Instant::now()) {
                return Err(StoreError::new("removing a version's records takes too long"));
            }
            let clear = Op::Clear { prefix: Arc::clone(&prefix), cursor };
            cursor = client.request_one(wait_mode, Lane::Write, clear).await?.cursor();
            if cursor.is_none() {
                break;
            }
        }
        let message = InvalidationMessage::all_keys(&prefix).encode(NO_SENDER);
        client.request_one(wait_mode, Lane::Write, Op::Announce(message)).await?;
        Ok(())
    }

    /// Looks in `events` for an invalidation that has reached version 0, but not our own version.
    pub fn note_events(&self, events: &[LogEvent]) {
        if !self.needs_listing() || events.is_empty() {
            return;
        }
        let messages_for = |version| {
            let hash = format::digest(&format::prefix(&self.name, version));
            let is_for_version = |event: &&LogEvent| match event {
                LogEvent::Message { message, .. } => message.prefix_hash == hash,
                LogEvent::Gap => false,
            };
            events.iter().filter(is_for_version).count()
        };
        if messages_for(0) > messages_for(self.own_version.number) {
            self.may_have_been_missed.store(true, SeqCst);
        }
    }

    /// Does the work that calls and the log reader have left. A background thread calls this
    /// regularly, so whatever fails is tried again.
    pub fn maintain(&self, client: &StoreClient) {
        if self.may_have_been_missed.swap(false, SeqCst)
            && block_on(self.purge_own_if_lost(client)).is_err()
        {
            self.may_have_been_missed.store(true, SeqCst);
        }
        if self.has_unfinished_retiring.swap(false, SeqCst) {
            match block_on(self.read(client, WaitMode::Blocking)) {
                Ok((_, list)) => block_on(self.retire(client, WaitMode::Blocking, &list, None)),
                Err(_) => self.has_unfinished_retiring.store(true, SeqCst),
            }
        }
    }

    /// Removes all that our own version has cached, if that version has been missing from the list.
    async fn purge_own_if_lost(&self, client: &StoreClient) -> Result<()> {
        if !lock(&self.seen).was_listed {
            return Ok(());
        }
        let (standing, _) = self.read(client, WaitMode::Blocking).await?;
        if !lock(&self.seen).was_lost {
            return Ok(());
        }
        // These are reset before the purge, because a call may list the version again meanwhile.
        self.set_seen(standing != Standing::Missing, false);
        self.next_check.store(0, Relaxed);
        let purged = self.purge(client, WaitMode::Blocking, self.own_version.number, None).await;
        if purged.is_err() {
            self.set_seen(true, true);
        }
        purged
    }

    fn set_seen(&self, was_listed: bool, was_lost: bool) {
        let mut seen = lock(&self.seen);
        seen.was_listed = was_listed;
        seen.was_lost = was_lost;
    }
}
