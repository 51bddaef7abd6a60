//! One function's name in a store, and the memory that follows it.

use std::sync::{Arc, Mutex};

use super::change::{Backlog, Changing};
use super::notice::{Notice, tag};
use super::versions::Versions;
use super::{Key, Lane, Link};
use crate::cache::upkeep;
use crate::control::invalidate_tag_in;
use crate::control::registry::Shared;
use crate::store::error::{Result, StoreError, calmly};
use crate::store::format;
use crate::store::op::Op;
use crate::store::per_process::PerProcess;
use crate::sync::lock;
use crate::wait::Pace;

pub(in crate::store) struct Namespace {
    pub(super) link: &'static Link,
    pub(super) name: String,
    /// Of the keys of this process's version.
    pub prefix: Vec<u8>,
    pub(super) versions: Versions,
    pub(super) backlog: Mutex<Backlog>,
    pub(super) changing: PerProcess<Changing>,
    memory: Arc<Shared>,
}

impl Link {
    /// Reserves a function's name, and keeps its memory tier in step from now on.
    pub fn join(&'static self, version: u64, memory: Arc<Shared>) -> Result<&'static Namespace> {
        let name = memory.common().name().unwrap_or_default().to_owned();
        let mut namespaces = lock(&self.namespaces);
        if namespaces.iter().any(|other| other.name == name) {
            return Err(StoreError::new(format_args!(
                "two functions use the name `{name}` in one store; give each its own"
            )));
        }
        let namespace = Box::leak(Box::new(Namespace {
            link: self,
            prefix: format::prefix(&name, version),
            versions: Versions::new(&name, version),
            name,
            backlog: Mutex::default(),
            changing: PerProcess::default(),
            memory,
        }));
        namespaces.push(namespace);
        Ok(namespace)
    }
}

impl Namespace {
    /// Queues a read of the record under `key`, unless the store is being left alone.
    pub fn get(
        &'static self,
        pace: Pace,
        key: &Key,
    ) -> Result<impl Future<Output = Result<Option<Vec<u8>>>> + use<>> {
        self.readable(key)?;
        let reply = self.link.submit(Lane::Read, vec![Op::Get(Arc::clone(key))]);
        Ok(async move {
            if self.versions.start_check() {
                // A store that cannot be written is read all the same.
                _ = Box::pin(self.enrol(pace)).await;
            }
            Ok(self.link.receive(pace, Lane::Read, reply).await?.remove(0).record())
        })
    }

    /// [`Self::get`] on a blocking caller's own thread, where that can be done.
    pub fn try_get(&self, key: &Key) -> Option<Result<Option<Vec<u8>>>> {
        (self.readable(key).is_ok() && !self.versions.needs_check())
            .then(|| self.link.try_get(key))?
    }

    fn readable(&self, key: &Key) -> Result<()> {
        self.link.ready(Lane::Read)?;
        if lock(&self.backlog).covers(key) { Err(StoreError::skipped()) } else { Ok(()) }
    }

    /// Removes from memory what `notices` are about.
    pub(super) fn apply(&self, notices: &[Option<Notice>]) {
        let prefix = format::digest(&self.prefix);
        let own =
            notices.iter().filter(|notice| notice.is_none_or(|notice| notice.prefix == prefix));
        match own.map(|notice| notice.as_ref()?.key).collect::<Option<Vec<u64>>>() {
            Some(keys) => {
                keys.into_iter().for_each(|key| {
                    calmly(|| invalidate_tag_in(|| vec![Arc::clone(&self.memory)], &tag(key)))
                });
            }
            None => calmly(|| drop(upkeep::clear(&*self.memory))),
        }
    }
}
