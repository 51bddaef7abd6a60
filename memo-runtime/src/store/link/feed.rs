//! Carries invalidations between processes.
//!
//! They go through a log that each process polls. Unlike a subscription, a log shows whether
//! anything was missed: nothing was if the last notice that we read is still in it.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use once_cell::sync::OnceCell;

use super::Link;
use crate::cache::upkeep;
use crate::control::invalidate_tag_in;
use crate::control::registry::Shared;
use crate::store::error::{Result, StoreError};
use crate::store::{Store, format};
use crate::sync::{AtomicBool, AtomicU64, Mutex, lock, random};
use crate::trace;
use crate::wait::Pace;

pub(super) const POLL: Duration = Duration::from_millis(200);
/// After this long without the log, one more poll could come too late.
const PATIENCE: Duration = Duration::from_millis(650);

/// The tag of a key's entry and runs in memory, by which a notice finds them.
fn tag(digest: u64) -> String {
    // Seven bits to a character, which is several times as fast as formatting a number.
    (0..10).map(|at| char::from((digest >> (7 * at)) as u8 & 0x7F)).collect()
}

/// A panic in `on_evict`, a `Drop` or a subscriber has no caller to go to.
fn calmly(foreign: impl FnOnce()) {
    _ = catch_unwind(AssertUnwindSafe(foreign));
}

/// Which entries have changed, as digests.
#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) struct Notice {
    prefix: u64,
    key: Option<u64>,
}

impl Notice {
    pub fn one(prefix: &[u8], key: &[u8]) -> Self {
        Self { key: Some(format::digest(key)), ..Self::all(prefix) }
    }

    pub fn all(prefix: &[u8]) -> Self {
        Self { prefix: format::digest(prefix), key: None }
    }

    /// The tags for the run of this key.
    pub fn tags(key: &[u8]) -> Box<[String]> {
        [tag(format::digest(key))].into()
    }

    /// The random word makes each notice unique, so that it can mark a place in the log.
    fn encode(self, origin: u64) -> Vec<u8> {
        [origin, random(), self.prefix]
            .into_iter()
            .chain(self.key)
            .flat_map(u64::to_le_bytes)
            .collect()
    }

    fn decode(bytes: &[u8]) -> Option<(u64, Self)> {
        let (origin, prefix, key) = match bytes.as_chunks() {
            ([origin, _, prefix], []) => (origin, prefix, None),
            ([origin, _, prefix, key], []) => (origin, prefix, Some(u64::from_le_bytes(*key))),
            _ => return None,
        };
        Some((u64::from_le_bytes(*origin), Self { prefix: u64::from_le_bytes(*prefix), key }))
    }
}

#[derive(Clone)]
struct Follower {
    prefix: u64,
    memory: Arc<Shared>,
}

pub(super) struct Feed {
    followers: Mutex<Vec<Follower>>,
    /// The last notice read, and when. Invariant: set before any record is read.
    place: OnceCell<Mutex<(Vec<u8>, Instant)>>,
    /// Marks the notices that this process has applied to itself already.
    origin: AtomicU64,
    changing: Mutex<Vec<Notice>>,
    /// Values were computed before there was a place in the log.
    blind: AtomicBool,
    /// The log has been out of reach for too long.
    lost: AtomicBool,
}

impl Feed {
    pub fn new() -> Self {
        Self {
            followers: Mutex::default(),
            place: OnceCell::new(),
            origin: random().into(),
            changing: Mutex::default(),
            blind: false.into(),
            lost: false.into(),
        }
    }

    pub fn is_started(&self) -> bool {
        self.place.get().is_some()
    }

    pub fn is_lost(&self) -> bool {
        self.lost.load(SeqCst)
    }

    /// Returns whether this is news.
    pub fn lose(&self) -> bool {
        self.note_failure();
        !self.lost.swap(true, SeqCst)
    }

    pub fn note_failure(&self) {
        self.blind.fetch_or(!self.is_started(), SeqCst);
    }

    /// Finds a place in the log, unless there is one.
    pub fn start(&self, store: &dyn Store) -> Result<()> {
        if !self.is_started() {
            let newest = self.read(store, &[])?.pop().unwrap_or_default();
            // Of several that race, the first was read before any of them went on to a record.
            _ = self.place.set(Mutex::new((newest, Instant::now())));
        }
        Ok(())
    }

    /// An empty log has no place to mark, so it gets a notice that concerns no function.
    fn read(&self, store: &dyn Store, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        let notices = store.notices(since)?;
        if !notices.is_empty() {
            return Ok(notices);
        }
        let mark = Notice::all(b"").encode(0);
        store.announce(&mark).map(|()| vec![mark])
    }

    /// Applies `notices`, where `None` is one that cannot be known.
    fn apply(&self, notices: &[Option<Notice>]) {
        let followers = lock(&self.followers).clone();
        for Follower { prefix, memory } in followers {
            let own =
                notices.iter().filter(|notice| notice.is_none_or(|notice| notice.prefix == prefix));
            match own.map(|notice| notice.as_ref()?.key).collect::<Option<Vec<u64>>>() {
                Some(keys) => keys.into_iter().for_each(|key| {
                    calmly(|| invalidate_tag_in(|| vec![Arc::clone(&memory)], &tag(key)))
                }),
                None => calmly(|| drop(upkeep::clear(&*memory))),
            }
        }
    }
}

/// A change that this process is making.
struct Change<'a> {
    feed: &'a Feed,
    notice: Notice,
    done: bool,
}

impl Drop for Change<'_> {
    fn drop(&mut self) {
        let mut changing = lock(&self.feed.changing);
        if let Some(at) = changing.iter().position(|notice| *notice == self.notice) {
            changing.swap_remove(at);
        }
        // One that timed out or was cancelled may yet land, after its caller has seen to memory.
        if !self.done {
            self.feed.origin.store(random(), SeqCst);
        }
    }
}

impl Link {
    /// Reserves a function's name, and keeps its memory tier in step from now on.
    pub fn join(&self, prefix: &[u8], memory: Arc<Shared>) -> Result<()> {
        let name = memory.common().name().unwrap_or_default();
        let mut followers = lock(&self.feed.followers);
        if followers.iter().any(|follower| follower.memory.common().name() == Some(name)) {
            return Err(StoreError::new(format_args!(
                "two functions use the name `{name}` in one store; give each its own"
            )));
        }
        followers.push(Follower { prefix: format::digest(prefix), memory });
        Ok(())
    }

    /// Makes `change`, then tells other processes. The caller sees to its own memory tier.
    pub async fn announce<T: Send + 'static>(
        &'static self,
        pace: Pace,
        notice: Notice,
        change: impl FnOnce(&dyn Store) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let origin = {
            // Rival changes may reach memory and the store in different orders. The later notice
            // then counts as another process's, so that the store decides.
            let mut changing = lock(&self.feed.changing);
            let origin = if changing.contains(&notice) { 0 } else { self.feed.origin.load(SeqCst) };
            changing.push(notice);
            origin
        };
        let mut making = Change { feed: &self.feed, notice, done: false };
        let notice = notice.encode(origin);
        let job = move |store: &dyn Store| {
            let answer = change(store)?;
            store.announce(&notice).map(|()| answer)
        };
        let answer = self.ask(pace, job).await?;
        making.done = true;
        drop(making);
        Ok(answer)
    }

    /// Reads and applies what is new in the log.
    pub(super) fn follow(&'static self) {
        let feed = &self.feed;
        let Some(place) = feed.place.get() else {
            if self.keepers.submit(|| feed.start(self.store)).block().is_err()
                && feed.blind.load(SeqCst)
            {
                feed.lose();
            }
            return;
        };
        let (last, read_at) = lock(place).clone();
        let (since, asked_at) = (last.clone(), Instant::now());
        let mut log = match self.keepers.submit(move || feed.read(self.store, &since)).block() {
            Ok(log) => log,
            Err(error) => {
                if read_at.elapsed() >= PATIENCE && feed.lose() {
                    feed.apply(&[None]);
                    calmly(|| trace::store_error(None, &error, true));
                }
                return;
            }
        };
        if feed.blind.swap(false, SeqCst) || log[0] != last {
            feed.apply(&[None]);
        } else if log.len() > 1 {
            // A change whose caller has not yet returned may be cancelled before it sees to memory.
            let changing = lock(&feed.changing).clone();
            let origin = feed.origin.load(SeqCst);
            let applied = |(from, notice)| from == origin && !changing.contains(&notice);
            let decoded = log[1..].iter().map(|bytes| Notice::decode(bytes));
            let foreign = decoded.filter(|notice| !notice.is_some_and(applied));
            feed.apply(&foreign.map(|notice| Some(notice?.1)).collect::<Vec<_>>());
        }
        *lock(place) = (log.pop().unwrap_or_default(), asked_at);
        feed.lost.store(false, SeqCst);
    }
}
