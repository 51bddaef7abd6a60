//! What a call that found no value asks for.

use super::Pace;
use crate::raw::{Cloner, Owned, Ref, Same};
use crate::sync::thread::{self, ThreadId};

/// How a caller that found no value goes about getting one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Manner {
    /// Joins a run in flight, or else starts one.
    Share,
    /// Starts a run beside any other, having waited long enough.
    Impatient,
    /// Starts a run even if there is a value, to replace it.
    Refresh,
    /// Starts a run that nobody joins and that is not stored.
    Aside,
}

/// A call that needs a run, its own or another's.
pub struct Request {
    /// Moves into the flight when the run starts.
    pub(crate) key: Owned,
    pub(crate) hash: u32,
    pub(crate) same: Same,
    /// For the value.
    pub(crate) clone: Cloner,
    pub(crate) manner: Manner,
    pub(crate) tags: Box<[String]>,
    /// The calling thread, if the caller is a task.
    pub(crate) task_thread: Option<ThreadId>,
}

impl Request {
    #[inline(always)]
    pub(crate) fn set_pace(&mut self, pace: Pace) {
        self.task_thread = (pace == Pace::Async).then(|| thread::current().id());
    }

    /// Whether a stored value would answer it.
    #[inline]
    pub(crate) fn wants_value(&self) -> bool {
        matches!(self.manner, Manner::Share | Manner::Impatient)
    }

    #[inline]
    pub(crate) fn is_for(&self, key: Ref<'_>) -> bool {
        (self.same)(self.key.as_ref(), key)
    }
}
