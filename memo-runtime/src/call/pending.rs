//! A call that found no value, while its key still has its type.

use std::marker::PhantomData;
use std::mem::ManuallyDrop;
use std::ops::Deref;

use super::miss::Miss;
use super::outcome::{Outcome, Split};
use super::run::{Run, Wanted};
use crate::flight::{Home, Manner, Pace, Request};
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

    /// What [`Self::new`] was given, if that is all there is to it and it would share a run.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn into_plain(self) -> Result<(H, K, u32, Same), Self> {
        match self {
            Self { home, key, hash, manner: Manner::Share, same, extras: None, .. } => {
                Ok((home, key, hash, same))
            }
            _ => Err(self),
        }
    }
}

impl<H: Deref<Target: Home>, K: 'static, V: 'static, R, S: Split<V, R>> Pending<H, K, V, R, S> {
    /// Starts the run if [`Home::claim_alone`] will.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn start_alone(self, pace: Pace) -> Result<Run<H>, Self> {
        if self.extras.is_some() {
            return Err(self);
        }
        let Self { home, key, hash, manner, same, .. } = self;
        // No user code runs before its key has moved on, and it owns nothing else.
        let mut request = ManuallyDrop::new(Self::request(key, hash, manner, same, Box::default()));
        request.set_pace(pace);
        match home.claim_alone(&mut request) {
            None => Err(Self::new(
                home,
                ManuallyDrop::into_inner(request).key.take(),
                hash,
                manner,
                same,
            )),
            start => Ok(Run { home, start, wanted: None, trace: RunTrace::default() }),
        }
    }

    pub(crate) fn erase(self) -> Miss<H> {
        let Extras { tags, wanted } = self.extras.map(|extras| *extras).unwrap_or_default();
        Miss {
            run: Run { home: self.home, start: None, wanted, trace: RunTrace::default() },
            request: Self::request(self.key, self.hash, self.manner, self.same, tags),
            accepts: S::accepts,
        }
    }

    #[cfg_attr(not(debug_assertions), inline(always))]
    fn request(key: K, hash: u32, manner: Manner, same: Same, tags: Box<[String]>) -> Request {
        let clone = |value: Ref<'_>| Owned::new(S::clone_value(value.get()));
        Request { key: Owned::new(key), hash, same, clone, manner, tags, task_thread: None }
    }
}
