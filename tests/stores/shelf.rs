//! A user's own `Store` in memory, with only the required methods, that a test can switch off.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use memo_runtime::store::{Record, Store, StoreError};

use crate::shared::HANG;

type Result<T> = std::result::Result<T, StoreError>;

#[derive(Default)]
pub struct Shelf {
    slots: Mutex<BTreeMap<Vec<u8>, Slot>>,
    log: Mutex<Vec<Vec<u8>>>,
    is_down: AtomicBool,
}

#[derive(Default)]
struct Slot {
    /// The bytes, and when they are freed.
    record: Option<(Vec<u8>, Option<Instant>)>,
    /// The owner, and when the lease lapses.
    lease: Option<(u64, Instant)>,
}

impl Slot {
    fn put(&mut self, record: &Record) {
        self.record = Some((record.bytes.clone(), record.keep.map(|keep| Instant::now() + keep)));
    }

    fn bytes(&self) -> Option<Vec<u8>> {
        let (bytes, until) = self.record.clone()?;
        until.is_none_or(|until| Instant::now() < until).then_some(bytes)
    }
}

impl Shelf {
    /// While the shelf is down, every method fails at once.
    pub fn set_down(&self, is_down: bool) {
        self.is_down.store(is_down, SeqCst);
    }

    fn check(&self) -> Result<()> {
        if self.is_down.load(SeqCst) { Err(StoreError::new("down")) } else { Ok(()) }
    }

    fn with<T>(&self, key: &[u8], action: impl FnOnce(&mut Slot) -> T) -> Result<T> {
        self.check()?;
        Ok(action(self.slots.lock().unwrap().entry(key.to_vec()).or_default()))
    }
}

impl Store for Shelf {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with(key, |slot| slot.bytes())
    }

    fn lease(
        &self,
        key: &[u8],
        expected: Option<u64>,
        owner: u64,
        period: Duration,
    ) -> Result<Option<u64>> {
        self.with(key, |slot| {
            let holder = slot.lease.filter(|lease| lease.1 > Instant::now()).map(|lease| lease.0);
            if holder != expected {
                return holder;
            }
            slot.lease = Some((owner, Instant::now() + period));
            Some(owner)
        })
    }

    fn release(&self, key: &[u8], owner: u64, record: Option<&Record>) -> Result<bool> {
        self.with(key, |slot| {
            let held = slot.lease.take_if(|lease| lease.0 == owner).is_some();
            if let (true, Some(record)) = (held, record) {
                slot.put(record);
            }
            held
        })
    }

    fn replace(&self, key: &[u8], record: Option<&Record>) -> Result<bool> {
        self.with(key, |slot| {
            let existed = std::mem::take(slot).bytes().is_some();
            if let Some(record) = record {
                slot.put(record);
            }
            existed
        })
    }

    fn clear(&self, prefix: &[u8], _cursor: Option<&str>) -> Result<Option<String>> {
        self.check()?;
        self.slots.lock().unwrap().retain(|key, _| !key.starts_with(prefix));
        Ok(None)
    }

    fn announce(&self, notice: &[u8]) -> Result<()> {
        self.check()?;
        self.log.lock().unwrap().push(notice.to_vec());
        Ok(())
    }

    fn notices(&self, since: &[u8]) -> Result<Vec<Vec<u8>>> {
        self.check()?;
        let log = self.log.lock().unwrap();
        let from = log.iter().rposition(|notice| notice == since);
        Ok(log[from.unwrap_or(log.len().saturating_sub(1))..].to_vec())
    }

    fn timeout(&self) -> Duration {
        HANG
    }

    fn grace(&self) -> Duration {
        HANG
    }
}
