//! The generations of tags, which let one write invalidate any number of records.
//!
//! A tag's *generation* is a random number that the store keeps under a key of its own. A tagged
//! record names the generations that its run read before the body began, and is valid only while the
//! store still has them. So removing a generation invalidates the tag. A store that evicts one has
//! the same effect, and the records never come back, because the next generation is another number.
//!
//! A generation expires, so that the tags of expired records leave nothing behind. Whoever needs it
//! for longer writes it again under a lease. An invalidation ends that lease, which keeps such a write
//! from bringing a removed generation back. Writers share the lease, so none of them ever waits.

use std::sync::Arc;
use std::time::Duration;

use super::store_client::{Lane, StoreClient};
use crate::clock::{NEVER, nanos};
use crate::store::backend::interface::Record;
use crate::store::backend::op::{Key, Op};
use crate::store::error::Result;
use crate::store::format;
use crate::store::system::{random_id, unix_time};
use crate::wait::WaitMode;

/// How often a write is tried. It fails if another writer or an invalidation comes first.
const MAX_ATTEMPTS: usize = 3;

/// What the store keeps for a tag.
#[derive(Clone, Copy)]
pub(in crate::store) struct Generation {
    pub(super) number: u64,
    /// When the store may free the generation, in Unix nanoseconds.
    until: u64,
}

impl Generation {
    /// Returns `None` if there is no record or it is damaged.
    pub fn from_record(record: Option<Vec<u8>>) -> Option<Self> {
        let record = record.filter(|record| record.len() == 16)?;
        Some(Self { number: format::word(&record, 0)?, until: format::word(&record, 1)? })
    }

    /// Whether each of `generations` exists, and has the corresponding one of `numbers`.
    pub fn have_numbers(generations: &[Option<Self>], numbers: impl Iterator<Item = u64>) -> bool {
        generations.iter().map(|found| found.map(|found| found.number)).eq(numbers.map(Some))
    }
}

/// What to do about a tag that has no generation.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum IfMissing {
    Create,
    Leave,
}

/// What a caller needs of some tags' generations.
struct Demand {
    /// For how long from now they must last. `None` is for ever.
    keep: Option<Duration>,
    /// The same as a Unix time in nanoseconds.
    until: u64,
    if_missing: IfMissing,
}

impl Demand {
    fn is_met_by(&self, generation: Option<Generation>) -> bool {
        match generation {
            Some(generation) => generation.until >= self.until,
            None => self.if_missing == IfMissing::Leave,
        }
    }

    /// The record that extends `current`, or starts a new generation. It lasts half as long again as
    /// is needed, so that most later callers need not write.
    fn record(&self, current: Option<Generation>) -> Record {
        let keep = self.keep.map(|keep| keep.saturating_add(keep / 2));
        let number = current.map_or_else(random_id, |generation| generation.number);
        Record { bytes: [number, unix_time_after(keep)].map(u64::to_le_bytes).concat(), keep }
    }
}

fn unix_time_after(keep: Option<Duration>) -> u64 {
    keep.map_or(NEVER, |keep| nanos(unix_time().saturating_add(keep)))
}

/// Reads the generation under each of `keys`, in one round trip.
pub(super) async fn read(
    client: &StoreClient,
    wait_mode: WaitMode,
    keys: &[Key],
) -> Result<Vec<Option<Generation>>> {
    client.check_available(Lane::Read)?;
    let reads = keys.iter().map(|key| Op::Get(Arc::clone(key))).collect();
    let outputs = client.request(wait_mode, Lane::Read, reads).await?;
    Ok(outputs.into_iter().map(|output| Generation::from_record(output.record())).collect())
}

/// As [`read`], and makes each generation last for `keep` at least. `None` is for ever.
pub(super) async fn read_and_keep(
    client: &StoreClient,
    wait_mode: WaitMode,
    keys: &[Key],
    keep: Option<Duration>,
    if_missing: IfMissing,
) -> Result<Vec<Option<Generation>>> {
    let demand = Demand { keep, until: unix_time_after(keep), if_missing };
    let mut generations = read(client, wait_mode, keys).await?;
    for _ in 0..MAX_ATTEMPTS {
        let unmet: Vec<usize> =
            (0..keys.len()).filter(|&index| !demand.is_met_by(generations[index])).collect();
        if unmet.is_empty() {
            break;
        }
        let unmet_keys: Vec<&Key> = unmet.iter().map(|&index| &keys[index]).collect();
        let rewritten = rewrite(client, wait_mode, &unmet_keys, &demand).await?;
        for (index, generation) in unmet.into_iter().zip(rewritten) {
            generations[index] = generation;
        }
    }
    Ok(generations)
}

/// Tries once to meet `demand` for each of `keys`. Returns the generations that the store has
/// afterwards, whoever wrote them.
async fn rewrite(
    client: &StoreClient,
    wait_mode: WaitMode,
    keys: &[&Key],
    demand: &Demand,
) -> Result<Vec<Option<Generation>>> {
    client.check_available(Lane::Lease)?;
    let own_id = random_id();
    let period = client.lease_period;
    let mut leases = Vec::new();
    for &key in keys {
        leases.push(Op::Lease { key: Arc::clone(key), expected: None, owner: own_id, period });
        leases.push(Op::Get(Arc::clone(key)));
    }
    let mut outputs = client.request(wait_mode, Lane::Write, leases).await?.into_iter();

    let mut releases = Vec::new();
    for &key in keys {
        let (Some(holder), Some(current)) = (outputs.next(), outputs.next()) else { break };
        let current = Generation::from_record(current.record());
        releases.push(if demand.is_met_by(current) {
            // This ends the lease only if it is our own. Another holder may still have to write.
            Op::Release { key: Arc::clone(key), owner: own_id, record: None }
        } else {
            let owner = holder.holder().unwrap_or(own_id);
            Op::Release { key: Arc::clone(key), owner, record: Some(demand.record(current)) }
        });
        releases.push(Op::Get(Arc::clone(key)));
    }
    let outputs = client.request(wait_mode, Lane::Write, releases).await?;
    let reads = outputs.into_iter().skip(1).step_by(2);
    Ok(reads.map(|output| Generation::from_record(output.record())).collect())
}
