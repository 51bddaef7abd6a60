//! A call that found no value, while its key still has its type.

use std::marker::PhantomData;
use std::ops::Deref;

use super::miss::Miss;
use super::outcome::{Outcome, Split};
use super::run::{Run, Wanted};
use crate::flight::{Home, Manner, Request};
use crate::observe::RunTrace;
use crate::raw::{Contents, Owned, Ref, Same};

pub(super) type Types<K, V, R, S> = (Contents<K, V>, Outcome<V, R, S>);

/// It is small, because it is moved about on the way to [`Self::erase`].
pub struct Pending<H, K, V, R, S> {
    pub(super) home: H,
    key: K,
    hash: u32,
    manner: Manner,
    same: Same,
    pub(super) extras: Option<Box<Extras>>,
    types: PhantomData<Types<K, V, R, S>>,
}

/// What few calls have.
#[derive(Default)]
pub(super) struct Extras {
    pub(super) tags: Box<[String]>,
    pub(super) wanted: Option<Wanted>,
}

impl<H, K, V, R, S> Pending<H, K, V, R, S> {
    #[inline]
    pub(super) fn new(home: H, key: K, hash: u32, manner: Manner, same: Same) -> Self {
        Self { home, key, hash, manner, same, extras: None, types: PhantomData }
    }
}

impl<H: Deref<Target: Home>, K: 'static, V: 'static, R, S: Split<V, R>> Pending<H, K, V, R, S> {
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn erase(self) -> Miss<H> {
        let Extras { tags, wanted } = self.extras.map(|extras| *extras).unwrap_or_default();
        Miss {
            run: Run { home: self.home, start: None, wanted, trace: RunTrace::default() },
            request: Request {
                key: Owned::new(self.key),
                hash: self.hash,
                same: self.same,
                clone: |value: Ref<'_>| Owned::new(S::clone_value(value.get())),
                manner: self.manner,
                tags,
                task_thread: None,
            },
            accepts: S::accepts,
        }
    }
}
