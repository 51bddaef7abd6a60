//! What a cache's keys, values and `on_evict` report about themselves.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use memo_runtime::Cause;

/// An entry's key and value, and why it left.
pub type Departure = (u64, u64, Cause);

/// How many items there are with each number.
#[derive(Debug, Default, PartialEq)]
pub struct Census {
    pub by_number: BTreeMap<u64, u64>,
    pub total: u64,
}

impl Census {
    pub fn add(&mut self, number: u64) {
        *self.by_number.entry(number).or_default() += 1;
        self.total += 1;
    }

    /// Returns false if there is no such item.
    pub fn remove(&mut self, number: u64) -> bool {
        match self.by_number.get_mut(&number) {
            None => return false,
            Some(1) => drop(self.by_number.remove(&number)),
            Some(count) => *count -= 1,
        }
        self.total -= 1;
        true
    }
}

#[derive(Default)]
pub struct Seen {
    pub keys: Census,
    pub values: Census,
    pub departures: Vec<Departure>,
}

/// One cache's record. Items find it through their thread, since a zero-sized one holds nothing.
#[derive(Clone, Default)]
pub struct Witness(Arc<Mutex<Seen>>);

thread_local! {
    static CURRENT: RefCell<Witness> = RefCell::default();
}

impl Witness {
    /// Takes this thread's reports from now on.
    pub fn attend(&self) {
        CURRENT.set(self.clone());
    }
}

pub fn seen<R>(action: impl FnOnce(&mut Seen) -> R) -> R {
    CURRENT.with_borrow(|witness| {
        action(&mut witness.0.lock().unwrap_or_else(std::sync::PoisonError::into_inner))
    })
}
