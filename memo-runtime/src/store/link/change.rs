//! This process's invalidations: made in every version, announced, and retried until they succeed.
//!
//! A notice is sent only when the store has confirmed the change, or a process that hears it could
//! fetch the old record again. The caller sees to its own memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use super::notice::{NOBODY, Notice};
use super::{Key, Lane, Lease, Namespace, Released};
use crate::store::error::Result;
use crate::store::op::Op;
use crate::store::{Record, format};
use crate::sync::lock;
use crate::wait::{Pace, at_once};

/// A backlog of more keys or bytes than these becomes a `clear`.
const MAX_KEYS: usize = 10_000;
const MAX_BYTES: usize = 16 << 20;
/// How many keys are retried together.
const PAGE: usize = 500;

/// A key, or `None` for all keys of the name.
type Target = Option<Key>;

/// How many changes of each target are under way.
pub(super) type Changing = BTreeMap<Target, usize>;

/// The invalidations that have not reached the store. What they cover is not read from it.
#[derive(Default)]
pub(super) struct Backlog {
    /// When each last failed.
    failed: BTreeMap<Target, Instant>,
    bytes: usize,
}

impl Backlog {
    pub fn covers(&self, key: &Key) -> bool {
        !self.failed.is_empty()
            && [None, Some(Arc::clone(key))].iter().any(|target| self.failed.contains_key(target))
    }

    fn add(&mut self, target: Target) {
        let bytes = size(&target);
        if self.failed.insert(target, Instant::now()).is_none() {
            self.bytes += bytes;
        }
        if self.failed.contains_key(&None) || self.failed.len() > MAX_KEYS || self.bytes > MAX_BYTES
        {
            *self = Self { failed: [(None, Instant::now())].into(), bytes: 0 };
        }
    }

    /// Forgets what a change that `began` after the failure has made up for.
    fn settle(&mut self, target: &Target, began: Instant) {
        if self.failed.get(target).is_some_and(|failed| *failed < began) {
            self.failed.remove(target);
            self.bytes -= size(target);
        }
    }
}

fn size(target: &Target) -> usize {
    target.as_ref().map_or(0, |key| key.len())
}

/// A change under way. If it fails or is cancelled, it goes to the backlog.
struct Change {
    namespace: &'static Namespace,
    target: Target,
    began: Instant,
    sender: u64,
    failed: bool,
}

impl Change {
    fn begin(namespace: &'static Namespace, target: Target) -> Self {
        let mut changing = namespace.changing.lock();
        let under_way = changing.entry(target.clone()).or_default();
        // Rival changes may reach memory and the store in different orders. The later notice then
        // counts as another process's, so that the store decides.
        let sender = if *under_way > 0 { NOBODY } else { namespace.link.feed.sender() };
        *under_way += 1;
        Self { namespace, target, began: Instant::now(), sender, failed: true }
    }

    fn succeed(mut self) {
        self.failed = false;
        lock(&self.namespace.backlog).settle(&self.target, self.began);
    }
}

impl Drop for Change {
    fn drop(&mut self) {
        if self.failed {
            lock(&self.namespace.backlog).add(self.target.clone());
        }
        let mut changing = self.namespace.changing.lock();
        if let Some(under_way @ 2..) = changing.remove(&self.target) {
            changing.insert(self.target.take(), under_way - 1);
        }
    }
}

impl Namespace {
    /// Removes or replaces a record, and removes those of other versions. Returns whether this
    /// version had one.
    pub async fn replace(
        &'static self,
        pace: Pace,
        key: Key,
        record: Option<Record>,
    ) -> Result<bool> {
        self.link.revoke(&key);
        let change = Change::begin(self, Some(Arc::clone(&key)));
        if record.is_some() {
            self.enrol(pace).await?;
        }
        let replace = Op::Replace { key: Arc::clone(&key), record };
        let existed = self.link.ask_one(pace, Lane::Write, replace).await?.flag();
        self.spread(pace, &[key], change.sender).await?;
        change.succeed();
        Ok(existed)
    }

    /// Removes a record of this version alone.
    pub async fn remove(&'static self, pace: Pace, key: Key) -> Result<()> {
        self.link.revoke(&key);
        let mut change = Change::begin(self, Some(Arc::clone(&key)));
        let notice = Notice::one(&self.prefix, &key).encode(change.sender);
        self.link.ask_one(pace, Lane::Write, Op::Replace { key, record: None }).await?;
        self.link.ask_one(pace, Lane::Write, Op::Announce(notice)).await?;
        change.failed = false;
        Ok(())
    }

    /// Ends the lease of a forced refresh. Its record, like a primed one, outdates all others.
    pub async fn refresh(
        &'static self,
        pace: Pace,
        lease: Lease,
        record: Record,
    ) -> Result<Released> {
        let key = Arc::clone(&lease.key);
        let mut change = Change::begin(self, Some(Arc::clone(&key)));
        let released = lease.release(Some(record)).await?;
        if released == Released::Held {
            self.spread(pace, &[key], change.sender).await?;
            change.succeed();
        } else {
            change.failed = released == Released::Lost;
        }
        Ok(released)
    }

    /// Leaves the invalidation of `key` to the backlog.
    pub fn invalidate_later(&self, key: Key) {
        self.link.revoke(&key);
        lock(&self.backlog).add(Some(key));
    }

    /// Removes every record of every version.
    pub async fn clear(&'static self, pace: Pace) -> Result<()> {
        self.link.revoke(&self.prefix);
        let change = Change::begin(self, None);
        self.clear_as(pace, change.sender).await?;
        change.succeed();
        Ok(())
    }

    async fn clear_as(&'static self, pace: Pace, sender: u64) -> Result<()> {
        let (prefix, mut cursor) = (Key::from(format::name_prefix(&self.name)), None);
        for page in 0.. {
            let clear = Op::Clear { prefix: Arc::clone(&prefix), cursor };
            cursor = self.link.ask_one(pace, Lane::Write, clear).await?.cursor();
            if cursor.is_none() {
                break;
            }
            if page == 0 {
                // Runs that lose their leases look for the reason long before the last page.
                let notice = Notice::overtaken(&prefix).encode(sender);
                self.link.ask_one(pace, Lane::Write, Op::Announce(notice)).await?;
            }
        }
        let prefixes = self.prefixes(pace).await?;
        let notices =
            prefixes.iter().map(|prefix| Op::Announce(Notice::all(prefix).encode(sender)));
        self.link.ask(pace, Lane::Write, notices.collect()).await.map(drop)
    }

    /// For `keys` that have changed in this version, removes them from the others and tells all.
    async fn spread(&'static self, pace: Pace, keys: &[Key], sender: u64) -> Result<()> {
        let (mut removals, mut notices) = (Vec::new(), Vec::new());
        for prefix in self.prefixes(pace).await? {
            for key in keys {
                let key = Key::from([&prefix, &key[self.prefix.len()..]].concat());
                notices.push(Op::Announce(Notice::one(&prefix, &key).encode(sender)));
                if prefix != self.prefix {
                    removals.push(Op::Replace { key, record: None });
                }
            }
        }
        if !removals.is_empty() {
            self.link.ask(pace, Lane::Write, removals).await?;
        }
        self.link.ask(pace, Lane::Write, notices).await.map(drop)
    }

    /// Those of all versions.
    async fn prefixes(&'static self, pace: Pace) -> Result<Vec<Vec<u8>>> {
        let list = self.link.ask_one(pace, Lane::Read, self.versions.read()).await?;
        self.versions.learn(list.record());
        let versions = self.versions.known().into_iter();
        Ok(versions.map(|version| format::prefix(&self.name, version)).collect())
    }

    /// Works the backlog off, until the store fails.
    pub(super) fn retry(&'static self) {
        loop {
            let began = Instant::now();
            let page: Vec<_> = lock(&self.backlog).failed.keys().take(PAGE).cloned().collect();
            if page.is_empty() || at_once(self.invalidate(&page)).is_err() {
                return;
            }
            page.iter().for_each(|target| lock(&self.backlog).settle(target, began));
        }
    }

    /// A caller that was cancelled has not seen to memory, so these notices are for us too.
    async fn invalidate(&'static self, targets: &[Target]) -> Result<()> {
        let Some(keys) = targets.iter().cloned().collect::<Option<Vec<Key>>>() else {
            return self.clear_as(Pace::Blocking, NOBODY).await;
        };
        let removals = keys.iter().map(|key| Op::Replace { key: Arc::clone(key), record: None });
        self.link.ask(Pace::Blocking, Lane::Write, removals.collect()).await?;
        self.spread(Pace::Blocking, &keys, NOBODY).await
    }
}
