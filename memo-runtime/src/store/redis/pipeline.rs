//! Sends many commands in one round trip to each server, and repeats those that must be repeated.

use redis::{ConnectionInfo, ErrorKind, RedisError, RedisResult, Value};

use super::connection::{Command, Retry, Verb};
use super::pool::{Loan, Pool};
use super::topology::{Map, Topology, sibling};

/// Enough for a closed connection, two redirects and a script that the node does not have.
const ROUNDS: usize = 5;

/// A command that has no final reply yet.
#[derive(Default)]
struct Attempt {
    command: usize,
    retry: Retry,
    /// The node that it was sent on to.
    redirected: Option<Box<ConnectionInfo>>,
    reconnected: bool,
}

impl Pool {
    /// The reply to each of `commands`. Those on one key take effect in their order.
    pub fn run(
        &self,
        commands: &[Command<'_>],
        progress: &dyn Fn(),
    ) -> RedisResult<Vec<RedisResult<Value>>> {
        let mut replies = vec![Ok(Value::Nil); commands.len()];
        let mut attempts: Vec<_> =
            (0..commands.len()).map(|command| Attempt { command, ..Attempt::default() }).collect();
        for _ in 0..ROUNDS {
            if attempts.is_empty() {
                break;
            }
            let groups = by_server(&*self.map()?, commands, std::mem::take(&mut attempts))?;
            let send = |(server, group): &(ConnectionInfo, Vec<Attempt>)| {
                let mut loan = self.lend(server)?;
                let batch = group.iter().map(|attempt| (&commands[attempt.command], attempt.retry));
                loan.connection.send(batch, progress).map(|()| loan)
            };
            let loans: Vec<RedisResult<Loan>> = groups.iter().map(send).collect();
            for ((server, group), mut loan) in groups.into_iter().zip(loans) {
                let mut repeated: Option<&[u8]> = None;
                for mut attempt in group {
                    let reply = receive(&mut loan, attempt.retry).inspect(|_| progress());
                    let (at, broken) = (attempt.command, reply.is_err());
                    replies[at] = reply.and_then(Value::extract_error);
                    let again = match &replies[at] {
                        // A restart or an idle time-out closes connections.
                        Err(error) if broken => {
                            !error.is_timeout()
                                && !std::mem::replace(&mut attempt.reconnected, true)
                        }
                        Err(error) => self.amend(&mut attempt, error, &server),
                        // It must see what the script before it does.
                        Ok(_) => {
                            matches!(commands[at].verb, Verb::Read)
                                && repeated == Some(&commands[at].key)
                        }
                    };
                    if again {
                        repeated = Some(&commands[at].key);
                        attempts.push(attempt);
                    }
                }
                loan.map_or_else(|_| self.reset(), |loan| self.give_back(loan));
            }
        }
        Ok(replies)
    }

    /// One command on an idle connection, so that one time-out bounds it. `None` asks for `run`.
    pub fn try_run(&self, command: &Command<'_>) -> Option<RedisResult<Value>> {
        let map = self.known_map()?;
        let mut loan = self.reuse(&map.primaries[map.primary(&command.key)])?;
        let sent = loan.connection.send([(command, Retry::default())], &|| ());
        match sent.and_then(|()| loan.connection.receive(Retry::default())) {
            Ok(reply) => {
                self.give_back(loan);
                reply.extract_error().ok().map(Ok)
            }
            Err(error) => {
                self.reset();
                error.is_timeout().then_some(Err(error))
            }
        }
    }

    /// Changes `attempt` as the server's `refusal` suggests, and returns whether to make it again.
    fn amend(&self, attempt: &mut Attempt, refusal: &RedisError, server: &ConnectionInfo) -> bool {
        let code = refusal.code().unwrap_or_default();
        if let (Topology::Cluster, Some((address, _slot))) =
            (&self.topology, refusal.redirect_node())
            && let Some((host, Ok(port))) =
                address.rsplit_once(':').map(|(host, port)| (host, port.parse()))
        {
            attempt.redirected = Some(Box::new(sibling(server, host, port)));
            attempt.retry.asking = code == "ASK";
            if code == "MOVED" {
                self.forget_map();
            }
            return true;
        }
        match code {
            "READONLY" => self.suspect_failover(),
            "CLUSTERDOWN" => self.forget_map(),
            _ => {}
        }
        // A user may have the right to `EVAL` and not to `EVALSHA`.
        let needs_text = code == "NOSCRIPT" || refusal.to_string().contains("'evalsha'");
        needs_text && !std::mem::replace(&mut attempt.retry.with_text, true)
    }
}

fn by_server(
    map: &Map,
    commands: &[Command<'_>],
    attempts: Vec<Attempt>,
) -> RedisResult<Vec<(ConnectionInfo, Vec<Attempt>)>> {
    let mut groups: Vec<(ConnectionInfo, Vec<Attempt>)> = Vec::new();
    for attempt in attempts {
        let Command { verb, key, .. } = &commands[attempt.command];
        let primary = if let Verb::Scan(primary) = verb { *primary } else { map.primary(key) };
        let changed = (ErrorKind::Client, "the cluster changed while it was being cleared");
        let server = attempt.redirected.as_deref().or(map.primaries.get(primary)).ok_or(changed)?;
        match groups.iter_mut().find(|(other, _)| other.addr() == server.addr()) {
            Some((_, group)) => group.push(attempt),
            None => groups.push((server.clone(), vec![attempt])),
        }
    }
    Ok(groups)
}

/// The first failure of a connection stands for all replies after it.
fn receive(loan: &mut RedisResult<Loan>, retry: Retry) -> RedisResult<Value> {
    let reply = loan.as_mut().map_err(|error| error.clone())?.connection.receive(retry);
    reply.inspect_err(|error| *loan = Err(error.clone()))
}
