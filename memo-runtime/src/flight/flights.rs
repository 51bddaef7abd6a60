//! The runs in flight in one shard, found by key.

use std::hint::cold_path;
use std::mem::{replace, swap, take};
use std::sync::Arc;

use super::{Manner, Request, RunId, Signal, Waiters};
use crate::raw::{Owned, Ref, Same};
use crate::sync::thread::ThreadId;

/// The end of a chain, and the place of [`Flights::first`].
const NONE: u32 = u32::MAX;
/// A table that deep recursion or a crowd grew past this many places is freed when it empties.
const KEPT_PLACES: usize = 256;
/// Buckets for each place. With most of them empty, the search for a new key is easy to predict.
const BUCKETS: usize = 8;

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
    pub(crate) same: Same,
    pub(crate) tags: Box<[String]>,
    /// Nobody more may join it, and its result is not stored.
    pub(crate) doomed: bool,
    waiters: Option<Waiters>,
    /// Zero in a vacant place, which owns nothing.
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
            doomed: false,
            waiters: None,
            number: 0,
            task_thread: None,
            next: NONE,
        }
    }

    /// Whether it is a run with `hash` that may be joined.
    #[inline(always)]
    fn has(&self, hash: u32) -> bool {
        self.number != 0 && self.hash == hash && !self.doomed
    }

    /// Whether its key is all that there is to it.
    #[inline(always)]
    pub(crate) fn is_plain(&self) -> bool {
        !self.doomed && self.waiters.is_none() && self.tags.is_empty()
    }

    /// As [`Flights::vacate`], for the one from [`Flights::plain_first`].
    #[inline(always)]
    pub(crate) fn vacate(&mut self) {
        self.number = 0;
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
    /// Outside the table, since most runs are the only one in their shard.
    first: Flight,
    started: u64,
    /// How many are in the table.
    len: u32,
    vacant: u32,
    places: Vec<Flight>,
    /// Invariant: zero or a power of two long, and no shorter than `places`.
    buckets: Vec<u32>,
}

impl Default for Flights {
    fn default() -> Self {
        let (places, buckets) = (Vec::new(), Vec::new());
        Self { first: Flight::vacant(), started: 0, len: 0, vacant: NONE, places, buckets }
    }
}

impl Flights {
    #[inline]
    fn bucket(&self, hash: u32) -> usize {
        (hash >> 8) as usize & self.buckets.len().wrapping_sub(1)
    }

    #[inline(always)]
    fn at(&mut self, place: u32) -> &mut Flight {
        if place == NONE {
            return &mut self.first;
        }
        cold_path();
        &mut self.places[place as usize]
    }

    #[inline(always)]
    pub(crate) fn of(&mut self, ticket: &Ticket) -> &mut Flight {
        self.at(ticket.place)
    }

    /// The ticket's flight, if it is plain and outside the table.
    #[inline(always)]
    pub(crate) fn plain_first(&mut self, ticket: &Ticket) -> Option<&mut Flight> {
        (ticket.place == NONE && self.first.is_plain()).then_some(&mut self.first)
    }

    /// The flights in the table that share a bucket with `hash`, after their places.
    #[inline]
    fn chain(&self, hash: u32) -> impl Iterator<Item = (u32, &Flight)> {
        let mut next = self.buckets.get(self.bucket(hash)).copied().unwrap_or(NONE);
        std::iter::from_fn(move || {
            let flight = self.places.get(next as usize)?;
            Some((replace(&mut next, flight.next), flight))
        })
    }

    /// The flights with `hash` that are not doomed, after their places.
    fn search(&self, hash: u32) -> impl Iterator<Item = (u32, &Flight)> {
        self.chain(hash).chain([(NONE, &self.first)]).filter(move |(_, flight)| flight.has(hash))
    }

    /// A quick test that is false for most keys with no run.
    #[inline(always)]
    pub(crate) fn may_have(&self, hash: u32) -> bool {
        if self.first.number == 0 && self.len == 0 {
            return false;
        }
        cold_path();
        self.first.has(hash) || self.chain(hash).any(|(_, it)| it.hash == hash)
    }

    /// The place of the newest run that `request` could join.
    pub(crate) fn find(&self, request: &Request) -> Option<u32> {
        let same = self.search(request.hash).filter(|(_, it)| request.is_for(it.key.as_ref()));
        same.max_by_key(|(_, flight)| flight.number).map(|(place, _)| place)
    }

    /// Joins the run that [`Self::find`] named.
    pub(crate) fn join(&mut self, place: u32) -> Arc<Signal> {
        let table = std::ptr::from_ref(self).addr();
        let flight = self.at(place);
        let signal = || Signal::new(RunId(table, flight.number), flight.task_thread);
        Arc::clone(&flight.waiters.get_or_insert_with(|| Waiters(Arc::new(signal()))).0)
    }

    /// Answers all who join a run, now or later, while it goes on.
    #[cfg(feature = "store")]
    pub(crate) fn forestall(&mut self, ticket: Ticket) -> Waiters {
        Waiters(self.join(ticket.place))
    }

    /// Takes the request's key and tags.
    #[inline(always)]
    pub(crate) fn start(&mut self, request: &mut Request) -> Ticket {
        self.started += 1;
        let (hash, run) = (request.hash, RunId(std::ptr::from_ref(self).addr(), self.started));
        let place = if self.first.number == 0 { NONE } else { self.link(hash) };
        let flight = self.at(place);
        swap(&mut flight.key, &mut request.key);
        if !request.tags.is_empty() {
            flight.tags = take(&mut request.tags);
        }
        (flight.hash, flight.same, flight.number) = (hash, request.same, run.1);
        (flight.doomed, flight.task_thread) =
            (request.manner == Manner::Aside, request.task_thread);
        Ticket { run, hash, place }
    }

    /// Puts a vacant place in the bucket of `hash`, and returns it.
    #[cold]
    #[inline(never)]
    fn link(&mut self, hash: u32) -> u32 {
        if self.vacant == NONE {
            self.grow();
        }
        let (place, bucket) = (self.vacant, self.bucket(hash));
        let next = replace(&mut self.buckets[bucket], place);
        self.vacant = replace(&mut self.places[place as usize].next, next);
        self.len += 1;
        place
    }

    /// Doubles a full table.
    #[cold]
    fn grow(&mut self) {
        let (old, new) = (self.places.len(), (2 * self.places.len()).max(1));
        self.places.reserve_exact(new - old);
        self.places.resize_with(new, Flight::vacant);
        self.buckets = vec![NONE; BUCKETS * new];
        for at in 0..new {
            let bucket = self.bucket(self.places[at].hash);
            let head = if at < old { &mut self.buckets[bucket] } else { &mut self.vacant };
            self.places[at].next = replace(head, at as u32);
        }
    }

    pub(crate) fn end(&mut self, ticket: &Ticket) -> Ended {
        let flight = self.of(ticket);
        let ended = Ended {
            key: replace(&mut flight.key, Owned::nothing()),
            same: flight.same,
            tags: take(&mut flight.tags),
            doomed: flight.doomed,
            waiters: flight.waiters.take(),
        };
        self.vacate(ticket);
        ended
    }

    /// Ends a flight that no longer owns anything.
    #[inline(always)]
    pub(crate) fn vacate(&mut self, ticket: &Ticket) {
        self.of(ticket).vacate();
        if ticket.place != NONE {
            self.unlink(ticket.place, ticket.hash);
        }
    }

    #[cold]
    #[inline(never)]
    fn unlink(&mut self, place: u32, hash: u32) {
        let next = replace(&mut self.places[place as usize].next, replace(&mut self.vacant, place));
        let bucket = self.bucket(hash);
        let mut link = &mut self.buckets[bucket];
        while *link != place {
            let at = *link as usize;
            link = &mut self.places[at].next;
        }
        *link = next;
        self.len -= 1;
        if self.len == 0 && self.places.len() > KEPT_PLACES {
            self.shrink();
        }
    }

    /// How many runs have ever started.
    #[inline]
    pub(crate) fn started(&self) -> u64 {
        self.started
    }

    /// Frees the table if it is empty.
    #[cold]
    pub(crate) fn shrink(&mut self) {
        if self.len == 0 {
            (self.places, self.buckets, self.vacant) = (Vec::new(), Vec::new(), NONE);
        }
    }

    pub(crate) fn doom_all(&mut self) {
        self.iter_mut().for_each(|flight| flight.doomed = true);
    }

    /// Dooms the runs for a key.
    #[inline]
    pub(crate) fn doom_key(&mut self, hash: u32, matches: &dyn Fn(Ref<'_>) -> bool) {
        self.doom_before(u64::MAX, hash, matches);
    }

    /// Dooms the runs for the same key that began before `winner`, whose result is being stored.
    pub(crate) fn doom_older(&mut self, winner: &Ticket, matches: &dyn Fn(Ref<'_>) -> bool) {
        self.doom_before(winner.run.1, winner.hash, matches);
    }

    fn doom_before(&mut self, number: u64, hash: u32, matches: &dyn Fn(Ref<'_>) -> bool) {
        if self.may_have(hash) {
            let found =
                self.search(hash).filter(|(_, it)| it.number < number && matches(it.key.as_ref()));
            for place in found.map(|(place, _)| place).collect::<Vec<u32>>() {
                self.at(place).doomed = true;
            }
        }
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flight> {
        self.places.iter_mut().chain([&mut self.first]).filter(|flight| flight.number != 0)
    }
}
