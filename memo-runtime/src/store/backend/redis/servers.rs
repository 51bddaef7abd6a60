//! Runs commands on the right servers, with one round trip to each server.
//!
//! The work goes in rounds. A round sends each server all of its commands, and then reads the
//! replies. A command goes into the next round if its connection was closed, if a node of a cluster
//! redirected it, or if the server did not have its script.

use std::mem;

use redis::{ConnectionInfo, RedisError, RedisResult, Value};

use super::commands::{Command, Verb};
use super::connection::SendOptions;
use super::discovery::{SlotMap, server_at};
use super::pool::{PooledRedisConnection, RedisPool};
use super::router::Router;
use super::settings::{RedisSettings, Topology};

/// Enough for a closed connection, two redirects and a script that the node does not have.
const MAX_ROUNDS: usize = 5;

/// The servers of one store, and the connections to them.
pub(super) struct Servers {
    pub settings: RedisSettings,
    pub router: Router,
    pool: RedisPool,
}

/// A command that has no final reply yet.
struct PendingCommand<'a> {
    command: &'a Command<'a>,
    /// The place of the command, and so of its reply, in the caller's list.
    index: usize,
    options: SendOptions,
    /// The server that gets the command, whatever the slot map says.
    server: Option<Box<ConnectionInfo>>,
    /// It has been repeated once because its connection was closed.
    has_reconnected: bool,
}

/// The commands that one round sends to one server.
struct ServerBatch<'a> {
    server: ConnectionInfo,
    commands: Vec<PendingCommand<'a>>,
}

impl Servers {
    pub fn new(settings: RedisSettings) -> Self {
        Self { settings, router: Router::default(), pool: RedisPool::default() }
    }

    /// Returns the reply to each of `commands`, or one error if no server could be found. Commands
    /// on one key take effect in their order. Calls `progress` whenever a server responds.
    pub fn run(
        &self,
        commands: &[Command<'_>],
        progress: &dyn Fn(),
    ) -> RedisResult<Vec<RedisResult<Value>>> {
        let mut replies = vec![Ok(Value::Nil); commands.len()];
        self.run_rounds(None, commands, &mut replies, progress)?;
        Ok(replies)
    }

    /// Like [`Self::run`], for commands that have no key and all go to `server`.
    pub fn run_on<const N: usize>(
        &self,
        server: &ConnectionInfo,
        commands: &[Command<'_>; N],
        progress: &dyn Fn(),
    ) -> RedisResult<[RedisResult<Value>; N]> {
        let mut replies = [const { Ok(Value::Nil) }; N];
        self.run_rounds(Some(server), commands, &mut replies, progress)?;
        Ok(replies)
    }

    /// Sends `commands` to `server`, or else by their keys, and fills in `replies`.
    fn run_rounds(
        &self,
        server: Option<&ConnectionInfo>,
        commands: &[Command<'_>],
        replies: &mut [RedisResult<Value>],
        progress: &dyn Fn(),
    ) -> RedisResult<()> {
        let mut pending = Vec::with_capacity(commands.len());
        for (index, command) in commands.iter().enumerate() {
            let options = SendOptions::default();
            let server = server.cloned().map(Box::new);
            pending.push(PendingCommand {
                command,
                index,
                options,
                server,
                has_reconnected: false,
            });
        }
        for _ in 0..MAX_ROUNDS {
            if pending.is_empty() {
                break;
            }
            let map = self.router.map(&self.settings, progress)?;
            let batches = group_by_server(&map, mem::take(&mut pending));
            // Every server gets its commands before any reply is read, so all work at once.
            let connections: Vec<_> =
                batches.iter().map(|batch| self.send(batch, progress)).collect();
            for (batch, connection) in batches.into_iter().zip(connections) {
                pending.extend(self.receive(batch, connection, replies, progress));
            }
        }
        Ok(())
    }

    /// Like [`Self::run`], for commands whose replies matter only if they are errors.
    pub fn run_all(&self, commands: &[Command<'_>], progress: &dyn Fn()) -> RedisResult<()> {
        for reply in self.run(commands, progress)? {
            reply?;
        }
        Ok(())
    }

    /// Runs `commands` on one idle connection, so that they take one time-out at most, and fills in
    /// `replies`. Returns `None` if that is not enough, and the caller then uses [`Self::run`].
    pub fn try_run(
        &self,
        commands: &[Command<'_>],
        replies: &mut [Value],
    ) -> Option<RedisResult<()>> {
        let map = self.router.known_map()?;
        let (first, others) = commands.split_first()?;
        let server = map.primary_for(&first.key);
        if others.iter().any(|other| map.primary_for(&other.key).addr() != server.addr()) {
            return None;
        }
        let mut pooled = self.pool.take_idle(server)?;
        let options = SendOptions::default();
        let sent =
            pooled.connection.send(commands.iter().map(|command| (command, options)), &|| ());
        let received = sent.and_then(|()| {
            for reply in &mut *replies {
                *reply = pooled.connection.receive(options)?;
            }
            Ok(())
        });
        match received {
            Ok(()) => {
                self.pool.give_back(pooled);
                // A refusal may be a redirect, which only `run` follows.
                let is_refused = replies.iter().any(|reply| matches!(reply, Value::ServerError(_)));
                if is_refused { None } else { Some(Ok(())) }
            }
            Err(error) => {
                self.reset();
                if error.is_timeout() { Some(Err(error)) } else { None }
            }
        }
    }

    /// Leaves a master that the sentinels have replaced. Such a master goes on taking writes for a
    /// while, so its own replies do not show the change.
    pub fn follow_sentinels(&self, progress: &dyn Fn()) {
        if self.router.master_has_moved(&self.settings, progress) {
            self.reset();
        }
    }

    /// Forgets the slot map and closes all connections. Whatever has broken one connection has
    /// probably broken the others, and finding that out would cost a time-out for each.
    fn reset(&self) {
        self.router.forget_map();
        self.pool.close_all();
    }

    /// Sends `batch`, and returns the connection on which its replies will arrive.
    fn send(
        &self,
        batch: &ServerBatch<'_>,
        progress: &dyn Fn(),
    ) -> RedisResult<PooledRedisConnection> {
        let mut pooled = self.pool.take_or_open(&batch.server, &self.settings, progress)?;
        let commands = batch.commands.iter().map(|pending| (pending.command, pending.options));
        pooled.connection.send(commands, progress)?;
        Ok(pooled)
    }

    /// Reads the replies to `batch` into `replies`. Returns the commands that must be sent again.
    fn receive<'a>(
        &self,
        batch: ServerBatch<'a>,
        mut connection: RedisResult<PooledRedisConnection>,
        replies: &mut [RedisResult<Value>],
        progress: &dyn Fn(),
    ) -> Vec<PendingCommand<'a>> {
        let mut to_repeat: Vec<PendingCommand<'a>> = Vec::new();
        for mut pending in batch.commands {
            let received = match &mut connection {
                Ok(pooled) => pooled.connection.receive(pending.options),
                Err(error) => Err(error.clone()),
            };
            let reply = match received {
                Ok(value) => {
                    progress();
                    value.extract_error()
                }
                Err(error) => {
                    // The first failure of a connection stands for all later replies on it.
                    connection = Err(error.clone());
                    Err(error)
                }
            };
            let must_repeat = match &reply {
                Err(failure) if connection.is_err() => pending.prepare_reconnect(failure),
                Err(refusal) => self.prepare_retry(&mut pending, refusal, &batch.server),
                Ok(_) => to_repeat.last().is_some_and(|earlier| pending.reads_key_of(earlier)),
            };
            replies[pending.index] = reply;
            if must_repeat {
                to_repeat.push(pending);
            }
        }
        match connection {
            Ok(pooled) => self.pool.give_back(pooled),
            Err(_) => self.reset(),
        }
        to_repeat
    }

    /// Acts on the `refusal` of a command by `server`. Returns true if `pending` has been changed
    /// so that it is worth sending again.
    fn prepare_retry(
        &self,
        pending: &mut PendingCommand<'_>,
        refusal: &RedisError,
        server: &ConnectionInfo,
    ) -> bool {
        let code = refusal.code().unwrap_or_default();
        if self.settings.topology == Topology::Cluster
            && let Some((address, _slot)) = refusal.redirect_node()
            && let Some(target) = server_at(server, address)
        {
            // `ASK` redirects one command while a slot migrates. `MOVED` means that it has moved.
            pending.server = Some(Box::new(target));
            pending.options.asking = code == "ASK";
            if code == "MOVED" {
                self.router.forget_map();
            }
            return true;
        }
        match code {
            // The server has become a replica. Its name may lead to the new master by now.
            "READONLY" if self.router.begin_recheck().is_some() => self.reset(),
            "CLUSTERDOWN" => self.router.forget_map(),
            _ => {}
        }
        // A user may have the right to `EVAL` and not to `EVALSHA`.
        let needs_text = code == "NOSCRIPT" || refusal.to_string().contains("'evalsha'");
        if needs_text && !pending.options.script_as_text {
            pending.options.script_as_text = true;
            return true;
        }
        false
    }
}

impl PendingCommand<'_> {
    /// Returns whether to try a new connection after `failure`. A restart or the server's idle
    /// time-out closes connections, so one more try is worthwhile, unless the server is silent.
    fn prepare_reconnect(&mut self, failure: &RedisError) -> bool {
        if failure.is_timeout() || self.has_reconnected {
            return false;
        }
        self.has_reconnected = true;
        true
    }

    /// Whether this command reads the key of `earlier`. If `earlier` is repeated, then the read
    /// must be too, to see what `earlier` does.
    fn reads_key_of(&self, earlier: &PendingCommand<'_>) -> bool {
        matches!(self.command.verb, Verb::ReadRecord) && self.command.key == earlier.command.key
    }
}

/// Makes one batch for each server, and keeps the order of the commands within each batch.
fn group_by_server<'a>(map: &SlotMap, commands: Vec<PendingCommand<'a>>) -> Vec<ServerBatch<'a>> {
    let mut batches: Vec<ServerBatch<'a>> = Vec::new();
    for pending in commands {
        let server = match &pending.server {
            Some(server) => server,
            None => map.primary_for(&pending.command.key),
        };
        match batches.iter_mut().find(|batch| batch.server.addr() == server.addr()) {
            Some(batch) => batch.commands.push(pending),
            None => batches.push(ServerBatch { server: server.clone(), commands: vec![pending] }),
        }
    }
    batches
}
