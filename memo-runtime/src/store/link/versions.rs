//! The list of a name's versions, by which an invalidation finds the records of them all.
//!
//! It is an ordinary record, so that any store can hold it. A version is on it before its body
//! runs, so an invalidation that does not see it there has nothing to remove. Version 0 goes
//! without saying, and most names therefore need no list.

use std::collections::BTreeSet;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use super::{Key, Lane, Namespace};
use crate::clock::{Clock, nanos};
use crate::store::error::{Result, StoreError};
use crate::store::op::Op;
use crate::store::{Record, format, pause, unique};
use crate::sync::lock;
use crate::wait::Pace;

/// While records are read, so is the list this often. It is then evicted no sooner than they are.
const CHECK_EVERY: Duration = Duration::from_secs(10);
/// Of the lease under which the list is changed.
const PERIOD: Duration = Duration::from_secs(1);

pub(super) struct Versions {
    own: u64,
    key: Key,
    /// All that this process has ever seen on the list, which mends one that was lost.
    known: Mutex<BTreeSet<u64>>,
    next_check: AtomicU64,
}

impl Versions {
    pub fn new(name: &str, own: u64) -> Self {
        let (key, known) = (format::versions_key(name).into(), Mutex::new([0, own].into()));
        Self { own, key, known, next_check: AtomicU64::new(0) }
    }

    pub fn needs_listing(&self) -> bool {
        self.own != 0
    }

    pub fn needs_check(&self) -> bool {
        self.needs_listing() && self.next_check.load(Relaxed) <= Clock::default().recent()
    }

    /// Whether a check is needed and falls to this caller.
    pub fn start_check(&self) -> bool {
        let now = Clock::default().recent();
        self.needs_check() && self.next_check.swap(now + nanos(CHECK_EVERY), Relaxed) <= now
    }

    pub fn read(&self) -> Op {
        Op::Get(Arc::clone(&self.key))
    }

    /// Takes note of a list that was read, and returns whether our own version is on it.
    pub fn learn(&self, list: Option<Vec<u8>>) -> bool {
        let list = String::from_utf8(list.unwrap_or_default()).unwrap_or_default();
        let listed: Vec<u64> = list.split(' ').map_while(|word| word.parse().ok()).collect();
        lock(&self.known).extend(&listed);
        listed.contains(&self.own)
    }

    pub fn known(&self) -> BTreeSet<u64> {
        lock(&self.known).clone()
    }

    fn record(&self) -> Record {
        let words: Vec<_> = self.known().iter().map(u64::to_string).collect();
        Record { bytes: words.join(" ").into_bytes(), keep: None }
    }
}

impl Namespace {
    /// Sees to it that this process's version is on the list.
    pub(super) async fn enrol(&'static self, pace: Pace) -> Result<()> {
        let Self { link, versions, .. } = self;
        let start = Instant::now();
        while versions.needs_listing()
            && !versions.learn(link.ask_one(pace, Lane::Read, versions.read()).await?.record())
        {
            let (key, owner) = (Arc::clone(&versions.key), unique());
            let lease = Op::Lease { key: Arc::clone(&key), expected: None, owner, period: PERIOD };
            let mut answers = link.ask(pace, Lane::Write, vec![lease, versions.read()]).await?;
            let listed = versions.learn(answers.remove(1).record());
            if answers.remove(0).holder() == Some(owner) {
                let release = Op::Release { key, owner, record: Some(versions.record()) };
                if link.ask_one(pace, Lane::Write, release).await?.flag() {
                    break;
                }
            }
            if listed {
                break;
            }
            if start.elapsed() > link.timeout.saturating_add(PERIOD * 4) {
                return Err(StoreError::new("the list of versions stays locked"));
            }
            pause(pace, Instant::now() + Duration::from_millis(10)).await;
        }
        Ok(())
    }
}
