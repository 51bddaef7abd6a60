//! The runs in flight in one shard, found by key.

use std::mem::{replace, swap, take};
use std::sync::Arc;

use super::{RunId, Signal, Waiters};
use crate::raw::{Cloner, Owned, Ref, Same};
use crate::sync::thread::ThreadId;

const NONE: u32 = u32::MAX;
/// A table that deep recursion or a crowd grew past this many places is freed when it empties.
const KEPT_PLACES: usize = 256;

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

/// What the caller whose run it is needs in order to end it.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub(crate) run: RunId,
    pub(crate) hash: u32,
    place: u32,
}

pub(crate) struct Flight {
    pub(crate) key: Owned,
    pub(crate) hash: u32,
    same: Same,
    pub(crate) tags: Box<[String]>,
    /// Nobody more may join it, and its result is not stored.
    pub(crate) doomed: bool,
    waiters: Option<Waiters>,
    /// Zero in a vacant place, which owns nothing and is doomed.
    number: u64,
    task_thread: Option<ThreadId>,
    /// The next place in its bucket, or the next vacant one.
    next: u32,
}

impl Flight {
    fn vacant() -> Self {
        Self {
            key: Owned::nothing(),
            hash: 0,
            same: |_, _| false,
            tags: Box::default(),
            doomed: true,
            waiters: None,
            number: 0,
            task_thread: None,
            next: NONE,
        }
    }
}

/// What is left of a flight. It is dropped outside the lock.
pub(crate) struct Ended {
    pub(crate) key: Owned,
    pub(crate) same: Same,
    pub(crate) tags: Box<[String]>,
    pub(crate) doomed: bool,
    pub(crate) waiters: Option<Waiters>,
}

/// A chained hash table whose flights keep their places, so that ending a run compares no keys and
/// so cannot panic.
pub(crate) struct Flights {
    places: Vec<Flight>,
    /// Invariant: zero or a power of two long, and no shorter than `places`.
    buckets: Vec<u32>,
    vacant: u32,
    len: u32,
    started: u64,
}

impl Default for Flights {
    fn default() -> Self {
        Self { places: Vec::new(), buckets: Vec::new(), vacant: NONE, len: 0, started: 0 }
    }
}

impl Flights {
    #[inline]
    fn bucket(&self, hash: u32) -> usize {
        (hash >> 8) as usize & self.buckets.len().wrapping_sub(1)
    }

    /// The places of the flights that have `hash`, are not doomed, and satisfy `wanted`.
    #[inline]
    fn search(&self, hash: u32, wanted: impl Fn(&Flight) -> bool) -> impl Iterator<Item = usize> {
        let mut next = self.buckets.get(self.bucket(hash)).copied().unwrap_or(NONE);
        std::iter::from_fn(move || {
            loop {
                let at = next as usize;
                let flight = self.places.get(at)?;
                next = flight.next;
                if flight.hash == hash && !flight.doomed && wanted(flight) {
                    return Some(at);
                }
            }
        })
    }

    /// A quick test that is false for most keys with no run.
    #[inline(always)]
    pub(crate) fn may_have(&self, hash: u32) -> bool {
        self.len != 0 && self.search(hash, |_| true).next().is_some()
    }

    /// The place of the newest run that `request` could join.
    #[inline]
    pub(crate) fn find(&self, request: &Request) -> Option<usize> {
        self.search(request.hash, |flight| request.is_for(flight.key.as_ref()))
            .max_by_key(|&at| self.places[at].number)
    }

    /// Joins the run that [`Self::find`] named.
    pub(crate) fn join(&mut self, place: usize) -> Arc<Signal> {
        let table = std::ptr::from_ref(self).addr();
        let flight = &mut self.places[place];
        let signal = || Signal::new(RunId(table, flight.number), flight.task_thread);
        Arc::clone(&flight.waiters.get_or_insert_with(|| Waiters(Arc::new(signal()))).0)
    }

    /// Answers all who join a run, now or later, while it goes on.
    #[cfg(feature = "store")]
    pub(crate) fn forestall(&mut self, ticket: Ticket) -> Waiters {
        Waiters(self.join(ticket.place as usize))
    }

    #[inline(always)]
    pub(crate) fn start(&mut self, request: &mut Request) -> Ticket {
        self.started += 1;
        if self.vacant == NONE {
            self.grow();
        }
        let (hash, at) = (request.hash, self.vacant);
        let bucket = self.bucket(hash);
        let flight = &mut self.places[at as usize];
        self.vacant = replace(&mut flight.next, replace(&mut self.buckets[bucket], at));
        self.len += 1;
        swap(&mut flight.key, &mut request.key);
        swap(&mut flight.tags, &mut request.tags);
        (flight.hash, flight.same, flight.number) = (hash, request.same, self.started);
        (flight.doomed, flight.task_thread) =
            (request.manner == Manner::Aside, request.task_thread);
        Ticket { run: RunId(std::ptr::from_ref(self).addr(), self.started), hash, place: at }
    }

    /// Doubles a full table.
    #[cold]
    fn grow(&mut self) {
        let (old, new) = (self.places.len(), (2 * self.places.len()).max(1));
        self.places.reserve_exact(new - old);
        self.places.resize_with(new, Flight::vacant);
        self.buckets = vec![NONE; new];
        for at in 0..new {
            let bucket = self.bucket(self.places[at].hash);
            let head = if at < old { &mut self.buckets[bucket] } else { &mut self.vacant };
            self.places[at].next = replace(head, at as u32);
        }
    }

    #[inline(always)]
    pub(crate) fn end(&mut self, ticket: Ticket) -> Ended {
        let flight = &mut self.places[ticket.place as usize];
        assert!(take(&mut flight.number) != 0, "a ticket is used once");
        let ended = Ended {
            key: replace(&mut flight.key, Owned::nothing()),
            same: flight.same,
            tags: take(&mut flight.tags),
            doomed: replace(&mut flight.doomed, true),
            waiters: flight.waiters.take(),
        };
        let next = replace(&mut flight.next, replace(&mut self.vacant, ticket.place));
        let bucket = self.bucket(ticket.hash);
        let mut link = &mut self.buckets[bucket];
        while *link != ticket.place {
            let at = *link as usize;
            link = &mut self.places[at].next;
        }
        *link = next;
        self.len -= 1;

        if self.places.len() > KEPT_PLACES {
            self.shrink();
        }
        ended
    }

    /// How many runs have ever started.
    pub(crate) fn started(&self) -> u64 {
        self.started
    }

    /// Frees the table if it is empty.
    pub(crate) fn shrink(&mut self) {
        if self.len == 0 {
            *self = Self { started: self.started, ..Self::default() };
        }
    }

    pub(crate) fn doom_all(&mut self) {
        self.iter_mut().for_each(|flight| flight.doomed = true);
    }

    /// Dooms the runs for a key.
    #[inline]
    pub(crate) fn doom_key(&mut self, hash: u32, matches: impl Fn(Ref<'_>) -> bool) {
        self.doom_found(hash, |flight| matches(flight.key.as_ref()));
    }

    /// Dooms the runs for the same key that began before `winner`, whose result is being stored.
    pub(crate) fn doom_older(&mut self, winner: Ticket, matches: &dyn Fn(Ref<'_>) -> bool) {
        self.doom_found(winner.hash, |flight| {
            flight.number < winner.run.1 && matches(flight.key.as_ref())
        });
    }

    fn doom_found(&mut self, hash: u32, wanted: impl Fn(&Flight) -> bool) {
        for at in self.search(hash, wanted).collect::<Vec<usize>>() {
            self.places[at].doomed = true;
        }
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flight> {
        self.places.iter_mut().filter(|flight| flight.number != 0)
    }
}
