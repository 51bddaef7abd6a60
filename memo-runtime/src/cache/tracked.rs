//! Lets a change in another cache remove this one's tracked entries.

use std::any::Any;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use super::core::{Core, Removed};
use crate::track::Tracked;

fn discard<K: 'static, V: 'static>(
    core: impl Deref<Target = Core<K, V>> + Clone + 'static,
    number: u8,
    hash: u32,
) -> Option<Box<dyn Any>> {
    let mut removed = Removed::new(core.clone());
    let mut guard = core.table.lock(number.into());
    let shard = &mut core.edit(&mut guard, number.into());
    shard.untyped().discard_outdated(hash);
    core.reclaim(shard, &mut removed);
    drop(guard);
    if removed.is_empty() { None } else { Some(Box::new(removed)) }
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
