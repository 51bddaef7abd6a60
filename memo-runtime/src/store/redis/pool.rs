//! The idle connections to a store's servers, and the map that says which server has a key.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use redis::{ConnectionAddr, ConnectionInfo, ErrorKind, RedisResult};

use super::connection::Connection;
use super::topology::{Map, Topology};
use crate::store::per_process::PerProcess;
use crate::sync::lock;

const MAX_IDLE: usize = 32;
/// How often the master is looked for again, if there is a sign or a chance that it has moved.
const RECHECK: Duration = Duration::from_secs(1);

pub(super) struct Pool {
    pub topology: Topology,
    /// The servers in the URLs.
    pub seeds: Vec<ConnectionInfo>,
    pub timeout: Duration,
    /// The primaries of the last map, which can stand in for a cluster's seeds.
    known: Mutex<Vec<ConnectionInfo>>,
    /// Rises with each seed that fails, so that the next is asked first from then on.
    turn: AtomicUsize,
    state: PerProcess<State>,
}

#[derive(Default)]
struct State {
    /// With the time when it was last confirmed.
    map: Option<(Arc<Map>, Instant)>,
    idle: Vec<(ConnectionAddr, Connection)>,
    /// Rises when the open connections are given up, so that those in use do not come back.
    generation: u64,
}

/// A connection that is out of the pool.
pub(super) struct Loan {
    pub connection: Connection,
    address: ConnectionAddr,
    generation: u64,
}

impl Pool {
    pub fn new(topology: Topology, seeds: Vec<ConnectionInfo>, timeout: Duration) -> Self {
        let (known, turn, state) = Default::default();
        Self { topology, seeds, timeout, known, turn, state }
    }

    pub fn known_map(&self) -> Option<Arc<Map>> {
        self.state.lock().map.as_ref().map(|(map, _)| Arc::clone(map))
    }

    pub fn map(&self) -> RedisResult<Arc<Map>> {
        if let Some(map) = self.known_map() {
            return Ok(map);
        }
        let known = lock(&self.known).clone();
        let stand_ins = if self.topology == Topology::Cluster { &known[..] } else { &[] };
        let seeds: Vec<_> = self.seeds.iter().chain(stand_ins).collect();
        let mut map = Err((ErrorKind::InvalidClientConfig, "there is no URL").into());
        for _ in 0..seeds.len() {
            map = map.or_else(|_| self.ask(&seeds));
        }
        // The master may well outlive its sentinels.
        if let (Err(_), Topology::Sentinel(_), [master]) = (&map, &self.topology, &known[..]) {
            map = Topology::Single.ask(master, self.timeout);
        }
        let map = Arc::new(map?);
        lock(&self.known).clone_from(&map.primaries);
        self.state.lock().map = Some((Arc::clone(&map), Instant::now()));
        Ok(map)
    }

    /// Asks the one of `seeds` whose turn it is.
    fn ask(&self, seeds: &[&ConnectionInfo]) -> RedisResult<Map> {
        let turn = self.turn.load(Relaxed);
        // One that is down must leave time to try another.
        let map = self.topology.ask(seeds[turn % seeds.len()], self.timeout / 2);
        map.inspect_err(|_| self.turn.store(turn.wrapping_add(1), Relaxed))
    }

    /// A master that has been replaced goes on taking writes for a while, so only the sentinels
    /// can tell.
    pub fn follow_sentinels(&self) {
        if matches!(self.topology, Topology::Sentinel(_))
            && let Some(old) = self.due_for_recheck()
            && let Ok(new) = self.ask(&self.seeds.iter().collect::<Vec<_>>())
            && new.primaries[0].addr() != old.primaries[0].addr()
        {
            self.reset();
        }
    }

    /// For a server that says it is a replica. Its name may lead to the new master by now.
    pub fn suspect_failover(&self) {
        if self.due_for_recheck().is_some() {
            self.reset();
        }
    }

    fn due_for_recheck(&self) -> Option<Arc<Map>> {
        let mut state = self.state.lock();
        let (map, confirmed) = state.map.as_mut().filter(|map| map.1.elapsed() >= RECHECK)?;
        *confirmed = Instant::now();
        Some(Arc::clone(map))
    }

    pub fn forget_map(&self) {
        self.state.lock().map = None;
    }

    /// What has killed one connection has most likely killed the others too, and finding that out
    /// would cost a time-out for each.
    pub fn reset(&self) {
        let mut state = self.state.lock();
        *state = State { generation: state.generation + 1, ..State::default() };
    }

    pub fn reuse(&self, server: &ConnectionInfo) -> Option<Loan> {
        let mut state = self.state.lock();
        let at = state.idle.iter().rposition(|(address, _)| address == server.addr())?;
        let (address, connection) = state.idle.remove(at);
        Some(Loan { connection, address, generation: state.generation })
    }

    pub fn lend(&self, server: &ConnectionInfo) -> RedisResult<Loan> {
        if let Some(loan) = self.reuse(server) {
            return Ok(loan);
        }
        let generation = self.state.lock().generation;
        let connection = self.topology.connect(server, self.timeout)?;
        Ok(Loan { connection, address: server.addr().clone(), generation })
    }

    /// Only for a connection on which every reply has been read.
    pub fn give_back(&self, Loan { connection, address, generation, .. }: Loan) {
        let mut state = self.state.lock();
        let alike = state.idle.iter().filter(|(other, _)| *other == address).count();
        if connection.reusable && generation == state.generation && alike < MAX_IDLE {
            state.idle.push((address, connection));
        }
    }
}
