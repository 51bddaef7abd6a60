//! What is under test, with numbers in place of its keys and values.

use std::time::Duration;

use memo_runtime::Stats;

use crate::items::Item;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Failed;

pub type Body<'a> = &'a mut dyn FnMut() -> Result<u64, Failed>;

/// An entry's key and value, and under a manual clock its age and the rest of its life.
pub type Listed = (u64, u64, Option<(Duration, Option<Duration>)>);

/// Keys fall into this many groups, by their remainder.
pub const GROUPS: u64 = 4;

/// A way to make a call. A function has one way, and `Refresh`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Form {
    Plain,
    Async,
    Try,
    TryAsync,
    Attribute,
    Refresh,
}

#[derive(Clone, Copy, Debug)]
pub enum Control {
    Clear,
    Sweep,
    SetTtl(Duration),
    SetCapacity(usize),
    SetEnabled(bool),
}

/// Applies a [`Control`] to a `Cache` or an `AnyCache`.
#[macro_export]
macro_rules! control {
    ($cache:expr, $control:expr) => {
        match $control {
            Control::Clear => $cache.clear(),
            Control::Sweep => $cache.sweep(),
            Control::SetTtl(ttl) => $cache.set_ttl(ttl),
            Control::SetCapacity(capacity) => $cache.set_capacity(capacity),
            Control::SetEnabled(enabled) => $cache.set_enabled(enabled),
        }
    };
}

/// What the model must know of a subject's types and methods.
#[derive(Clone, Copy)]
pub struct Traits {
    pub key_range: u64,
    pub value_range: u64,
    pub tracks_keys: bool,
    pub tracks_values: bool,
    /// `get` counts as a hit and a use; `peek` does not.
    pub look_is_use: bool,
}

impl Traits {
    pub fn of<K: Item, V: Item>(look_is_use: bool) -> Self {
        Self {
            key_range: K::RANGE,
            value_range: V::RANGE,
            tracks_keys: K::TRACKED,
            tracks_values: V::TRACKED,
            look_is_use,
        }
    }
}

pub trait Subject: Send {
    fn traits(&self) -> Traits;
    fn call(&self, key: u64, form: Form, body: Body<'_>) -> Result<u64, Failed>;
    fn look(&self, key: u64) -> Option<u64>;
    fn insert(&self, key: u64, value: u64);
    fn invalidate(&self, key: u64) -> bool;
    fn expire(&self, key: u64) -> bool;
    /// Returns false if it has no way to.
    fn invalidate_group(&self, group: u64) -> bool;
    /// Each key that is fresh or stale, if it can list them.
    fn keys(&self) -> Option<Vec<u64>>;
    /// Each fresh entry, if it can list them.
    fn listing(&self) -> Option<Vec<Listed>> {
        None
    }
    fn control(&self, control: Control);
    fn stats(&self) -> Stats;
}
