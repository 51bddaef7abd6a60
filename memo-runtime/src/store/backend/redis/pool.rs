//! Keeps idle connections to a store's servers, so that most commands need not open one.

use redis::{ConnectionAddr, ConnectionInfo, RedisResult};

use super::connection::Connection;
use super::settings::RedisSettings;
use crate::store::per_process::PerProcess;

const MAX_IDLE_PER_SERVER: usize = 32;

#[derive(Default)]
pub(super) struct RedisPool {
    state: PerProcess<RedisPoolState>,
}

#[derive(Default)]
struct RedisPoolState {
    idle: Vec<PooledRedisConnection>,
    /// Rises each time the pool closes its connections.
    generation: u64,
}

/// A connection that can go back to the pool after use.
pub(super) struct PooledRedisConnection {
    pub connection: Connection,
    address: ConnectionAddr,
    /// The pool's generation just before the connection was opened.
    generation: u64,
}

impl RedisPool {
    /// Takes the idle connection to `server` that was used last.
    pub fn take_idle(&self, server: &ConnectionInfo) -> Option<PooledRedisConnection> {
        let mut state = self.state.lock();
        let index = state.idle.iter().rposition(|idle| idle.address == *server.addr())?;
        Some(state.idle.remove(index))
    }

    /// Takes an idle connection to `server`, or else opens one and calls `progress`.
    pub fn take_or_open(
        &self,
        server: &ConnectionInfo,
        settings: &RedisSettings,
        progress: &dyn Fn(),
    ) -> RedisResult<PooledRedisConnection> {
        if let Some(idle) = self.take_idle(server) {
            return Ok(idle);
        }
        let generation = self.state.lock().generation;
        let connection = Connection::open(server, settings, settings.timeout)?;
        progress();
        Ok(PooledRedisConnection { connection, address: server.addr().clone(), generation })
    }

    /// Keeps `pooled` for later commands, or closes it. The caller must have read every reply, or
    /// the next user would get the wrong ones.
    pub fn give_back(&self, pooled: PooledRedisConnection) {
        let mut state = self.state.lock();
        let to_same_server =
            state.idle.iter().filter(|idle| idle.address == pooled.address).count();
        if pooled.connection.is_reusable()
            && pooled.generation == state.generation
            && to_same_server < MAX_IDLE_PER_SERVER
        {
            state.idle.push(pooled);
        }
    }

    /// Closes the idle connections now, and the others when they are given back.
    pub fn close_all(&self) {
        let mut state = self.state.lock();
        state.idle.clear();
        state.generation += 1;
    }
}
