//! Lets a change in another cache remove this one's tracked entries.

use std::any::Any;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::core::{AnyCore, Core};
use super::removed::Departures;
use crate::track::Tracked;

/// As [`Removed`](super::removed::Removed), but it keeps its cache.
struct Discarded<C: Deref<Target: AnyCore + Sized>>(C, Departures);

impl<C: Deref<Target: AnyCore + Sized>> Drop for Discarded<C> {
    fn drop(&mut self) {
        self.1.dispose(&*self.0);
    }
}

fn discard(
    core: impl Deref<Target: AnyCore + Sized> + 'static,
    number: u8,
    hash: u32,
) -> Option<Box<dyn Any>> {
    let mut guard = core.table().lock(number.into());
    let mut shard = core.common().edit(&mut guard, number.into());
    shard.discard_outdated(hash);
    let departures = shard.reclaim();
    drop(guard);
    departures.map(|departures| Box::new(Discarded(core, departures)) as _)
}

impl<K: Send + Sync, V: Send + Sync> Tracked for &'static Core<K, V> {
    fn discard(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>> {
        discard(*self, shard, hash)
    }
}

impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Tracked for Weak<Core<K, V>> {
    fn discard(&self, shard: u8, hash: u32) -> Option<Box<dyn Any>> {
        discard(self.upgrade()?, shard, hash)
    }
}

/// A kept cache that a change in another can reach.
#[diagnostic::on_unimplemented(
    message = "`track` needs a `Cache` that other threads can reach; use one in place of `Last` or `Slot`, or drop `track`",
    label = "this cache cannot follow its inputs"
)]
pub trait Trackable {
    fn tracked(&self) -> Box<dyn Tracked>;
}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync, V: Send + Sync> Trackable for &'static Core<K, V> {
    fn tracked(&self) -> Box<dyn Tracked> {
        Box::new(*self)
    }
}

#[diagnostic::do_not_recommend]
impl<K: Send + Sync + 'static, V: Send + Sync + 'static> Trackable for Arc<Core<K, V>> {
    fn tracked(&self) -> Box<dyn Tracked> {
        Box::new(Arc::downgrade(self))
    }
}
