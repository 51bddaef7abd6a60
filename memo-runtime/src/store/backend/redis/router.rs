//! Remembers the slot map, and gets a new one from the seeds when it has been forgotten.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use redis::{ConnectionInfo, ErrorKind, RedisResult};

use super::discovery::{Discovery, SlotMap};
use super::settings::{RedisSettings, Topology};
use crate::store::per_process::PerProcess;
use crate::sync::lock;

/// The shortest time between two checks of whether the master has moved.
const RECHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Router {
    current: PerProcess<Option<CurrentMap>>,
    /// The primaries of the last map. They are used when no seed answers.
    last_primaries: Mutex<Vec<ConnectionInfo>>,
    /// Picks the seed to ask. It rises when a seed fails, so later searches start with the next.
    seed_turn: AtomicUsize,
}

struct CurrentMap {
    map: Arc<SlotMap>,
    checked_at: Instant,
}

impl Router {
    /// The slot map, if it is known without asking a server.
    pub fn known_map(&self) -> Option<Arc<SlotMap>> {
        let current = self.current.lock();
        Some(Arc::clone(&current.as_ref()?.map))
    }

    pub fn forget_map(&self) {
        *self.current.lock() = None;
    }

    /// The slot map, from the seeds if it is not known. Calls `progress` when a server responds.
    pub fn map(&self, settings: &RedisSettings, progress: &dyn Fn()) -> RedisResult<Arc<SlotMap>> {
        if let Some(map) = self.known_map() {
            return Ok(map);
        }
        let map = Arc::new(self.discover(&Discovery { settings, progress })?);
        lock(&self.last_primaries).clone_from(&map.primaries);
        *self.current.lock() =
            Some(CurrentMap { map: Arc::clone(&map), checked_at: Instant::now() });
        Ok(map)
    }

    /// Asks one seed after another, until one gives a map.
    fn discover(&self, discovery: &Discovery<'_>) -> RedisResult<SlotMap> {
        let settings = discovery.settings;
        let last_primaries = lock(&self.last_primaries).clone();
        let mut seeds = settings.seeds.clone();
        if settings.topology == Topology::Cluster {
            seeds.extend_from_slice(&last_primaries);
        }
        let mut last_error = (ErrorKind::InvalidClientConfig, "there is no URL").into();
        for _ in 0..seeds.len() {
            match self.ask_next_seed(&seeds, discovery) {
                Ok(map) => return Ok(map),
                Err(error) => last_error = error,
            }
        }
        match (&settings.topology, &last_primaries[..]) {
            // The master may still be running when all of its sentinels are down.
            (Topology::Sentinel(_), [master]) => Ok(SlotMap::of_one_server(master.clone())),
            _ => Err(last_error),
        }
    }

    /// Asks the seed whose turn it is. If that seed fails, the turn passes to the next.
    fn ask_next_seed(
        &self,
        seeds: &[ConnectionInfo],
        discovery: &Discovery<'_>,
    ) -> RedisResult<SlotMap> {
        let turn = self.seed_turn.load(Relaxed);
        let result = self.ask_and_confirm(&seeds[turn % seeds.len()], discovery);
        if result.is_err() {
            self.seed_turn.store(turn.wrapping_add(1), Relaxed);
        }
        result
    }

    /// Asks `seed` for the map. If a sentinel names a master that is not in use yet, that server
    /// must confirm it.
    fn ask_and_confirm(
        &self,
        seed: &ConnectionInfo,
        discovery: &Discovery<'_>,
    ) -> RedisResult<SlotMap> {
        let map = discovery.ask_seed(seed)?;
        if matches!(discovery.settings.topology, Topology::Sentinel(_)) {
            let master = &map.primaries[0];
            if self.known_map().is_none_or(|known| known.primaries[0].addr() != master.addr()) {
                discovery.confirm_master(master)?;
            }
        }
        Ok(map)
    }

    /// Whether a sentinel names another master than the map does. It asks once a second at most.
    pub fn master_has_moved(&self, settings: &RedisSettings, progress: &dyn Fn()) -> bool {
        if matches!(settings.topology, Topology::Sentinel(_))
            && let Some(old) = self.begin_recheck()
            && let Ok(new) = self.ask_next_seed(&settings.seeds, &Discovery { settings, progress })
        {
            return new.primaries[0].addr() != old.primaries[0].addr();
        }
        false
    }

    /// Returns the map if it has not been checked for a second. The caller then checks it, and
    /// other callers get `None` for the next second.
    pub fn begin_recheck(&self) -> Option<Arc<SlotMap>> {
        let mut current = self.current.lock();
        let current = current.as_mut()?;
        if current.checked_at.elapsed() < RECHECK_INTERVAL {
            return None;
        }
        current.checked_at = Instant::now();
        Some(Arc::clone(&current.map))
    }
}
