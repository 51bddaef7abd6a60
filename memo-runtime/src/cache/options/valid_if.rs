//! The `valid_if` option, with which one call can reject a stored value.
//!
//! The test is the user's code, so it runs with no lock held, and the key's entry may be replaced
//! meanwhile. If the claim then began a run regardless, a hundred callers that reject one token would
//! fetch many new ones. So a verdict applies only to the very entry that was tested. That entry stays
//! protected until the claim ends, so no other entry can take its id.

use crate::cache::core::AnyCore;
use crate::cache::miss::payload::AnyPayload;
use crate::cache::reclaim::{ProtectedEntry, protect};
use crate::cache::shard::state::ShardGuard;

/// Decides whether a hit may return a value.
pub(crate) trait ValueTest<V>: Copy {
    /// False if every value passes, so that the hit can be counted before the value is looked at.
    const IS_TESTED: bool;

    fn accepts(self, value: &V) -> bool;
}

/// The validity of a function without `valid_if`.
#[derive(Clone, Copy)]
pub(crate) struct AlwaysValid;

impl<V> ValueTest<V> for AlwaysValid {
    const IS_TESTED: bool = false;

    #[inline]
    fn accepts(self, _: &V) -> bool {
        true
    }
}

impl<V, F: Fn(&V) -> bool> ValueTest<V> for &F {
    const IS_TESTED: bool = true;

    #[inline]
    fn accepts(self, value: &V) -> bool {
        self(value)
    }
}

/// A claim tests at most this many entries, and takes any later one for rejected. Otherwise it would
/// never end if the key's entry were replaced faster than the test runs.
const MAX_TESTS: u32 = 3;

/// What a call's `valid_if` says about its key's ready entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::cache) enum Verdict {
    /// This also applies if there is no ready entry, or no `valid_if`.
    Valid,
    Rejected,
    Untested,
}

/// The ready entry that a claim has tested last.
///
/// If the entry has been removed meanwhile, dropping this runs `on_evict` and the value's `Drop`. They
/// may call the function, so a caller that has claimed a run must drop this inside that run's scope.
pub(crate) struct TestedEntry<'a> {
    id: u32,
    is_valid: bool,
    /// How many entries the claim has tested, including this one.
    test_count: u32,
    _protected: ProtectedEntry<'a>,
}

pub(in crate::cache) fn verdict(
    ready: Option<u32>,
    payload: &dyn AnyPayload,
    tested: Option<&TestedEntry<'_>>,
) -> Verdict {
    match (ready, tested) {
        (Some(id), Some(tested)) if tested.id == id && tested.is_valid => Verdict::Valid,
        (Some(id), Some(tested)) if tested.id == id || tested.test_count == MAX_TESTS => {
            Verdict::Rejected
        }
        (Some(_), _) if payload.has_valid_if() => Verdict::Untested,
        _ => Verdict::Valid,
    }
}

/// Unlocks a shard, applies the call's test to its ready entry `id`, and puts that in `tested`.
pub(in crate::cache) fn unlock_and_test<'a>(
    core: &'a dyn AnyCore,
    mut guard: ShardGuard<'a>,
    shard: usize,
    id: u32,
    payload: &dyn AnyPayload,
    tested: &mut Option<TestedEntry<'a>>,
) {
    let protected = protect(core, &mut guard, shard, id);
    drop(guard);
    let is_valid = payload.is_valid(Some(protected.entry()));
    let test_count = tested.as_ref().map_or(1, |earlier| earlier.test_count + 1);
    *tested = Some(TestedEntry { id, is_valid, test_count, _protected: protected });
}
