//! Lets a change in another cache remove this one's tracked entries.

use std::sync::{Arc, Weak};

use super::core::Core;
use crate::track::Tracked;

impl<K: Send + Sync, V: Send + Sync> Tracked for &Core<K, V> {
    fn discard(&self, shard: u8, hash: u32) {
        let mut guard = self.table.lock(shard.into());
        self.edit(&mut guard, shard.into()).untyped().discard_outdated(hash);
    }

    fn collect(&self, shard: u8) {
        Core::collect(self, shard.into());
    }
}

impl<K: Send + Sync, V: Send + Sync> Tracked for Weak<Core<K, V>> {
    fn discard(&self, shard: u8, hash: u32) {
        self.upgrade().inspect(|core| Tracked::discard(&&**core, shard, hash));
    }

    fn collect(&self, shard: u8) {
        self.upgrade().inspect(|core| core.collect(shard.into()));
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
