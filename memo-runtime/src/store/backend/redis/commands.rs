//! Turns a store's operations into Redis commands, and the replies into their outputs.
//!
//! A read is a plain `HGET`. Each write is a Lua script, which makes it atomic: `entry.lua` changes
//! one entry, and `log.lua` appends to the log or reads it.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::Duration;

use redis::{FromRedisValue, RedisResult, Script, Value};

use crate::store::Record;
use crate::store::backend::op::{Op, OpOutput};

/// A Redis command. Unlike a `redis::Cmd`, it borrows its record, so a large value is not copied.
pub(super) struct Command<'a> {
    pub verb: Verb,
    /// The key in Redis, which decides the node of a cluster that gets the command.
    pub key: Vec<u8>,
    pub arguments: Vec<Cow<'a, [u8]>>,
}

#[derive(Clone, Copy)]
pub(super) enum Verb {
    /// `HGET` of the field `record`.
    ReadRecord,
    Unlink,
    Script(&'static LuaScript),
    /// A command about a whole server, such as `SCAN`. The command's `key` is not sent.
    Keyless(&'static str),
}

/// A script is sent by its hash, and as text only to a server that does not have it yet.
pub(super) struct LuaScript {
    pub text: &'static str,
    pub hash: String,
}

impl LuaScript {
    fn new(text: &'static str) -> Self {
        Self { text, hash: Script::new(text).get_hash().to_owned() }
    }
}

static ENTRY_SCRIPT: LazyLock<LuaScript> =
    LazyLock::new(|| LuaScript::new(include_str!("entry.lua")));
static LOG_SCRIPT: LazyLock<LuaScript> = LazyLock::new(|| LuaScript::new(include_str!("log.lua")));

/// The part of a server's keys that belongs to one store.
#[derive(Clone)]
pub(super) struct KeySpace {
    pub prefix: String,
}

impl KeySpace {
    /// The key in Redis for a key of the store.
    pub fn redis_key(&self, key: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), b"v1:", key].concat()
    }

    pub fn read_command(&self, key: &[u8]) -> Command<'static> {
        Command { verb: Verb::ReadRecord, key: self.redis_key(key), arguments: Vec::new() }
    }

    /// The command that does `op`, which is not a `clear`.
    pub fn command<'a>(&self, op: &'a Op) -> Command<'a> {
        match op {
            Op::Get(key) => self.read_command(key),
            Op::Lease { key, expected, owner, period } => {
                let expected = expected.map(number).unwrap_or_default();
                let arguments = vec![word("lease"), number(*owner), expected, millis(*period)];
                Command { verb: Verb::Script(&ENTRY_SCRIPT), key: self.redis_key(key), arguments }
            }
            Op::Release { key, owner, record } => {
                self.write_command("release", key, *owner, record.as_ref())
            }
            Op::Replace { key, record } => self.write_command("replace", key, 0, record.as_ref()),
            Op::Announce(notice) => self.log_command("append", notice),
            Op::Notices { since } => self.log_command("read", since),
            Op::Clear { .. } => unreachable!("a page of a clear takes several commands"),
        }
    }

    fn write_command<'a>(
        &self,
        action: &'static str,
        key: &[u8],
        owner: u64,
        record: Option<&'a Record>,
    ) -> Command<'a> {
        let mut arguments = vec![word(action), number(owner)];
        if let Some(record) = record {
            arguments.push(Cow::from(&record.bytes));
            if let Some(keep) = record.keep {
                arguments.push(millis(keep));
            }
        }
        Command { verb: Verb::Script(&ENTRY_SCRIPT), key: self.redis_key(key), arguments }
    }

    fn log_command<'a>(&self, action: &'static str, notice: &'a [u8]) -> Command<'a> {
        let arguments = vec![word(action), notice.into()];
        Command { verb: Verb::Script(&LOG_SCRIPT), key: self.redis_key(b"log"), arguments }
    }
}

/// The output of `op`, from the reply to its command. `op` is not a `clear`.
pub(super) fn output(op: &Op, reply: RedisResult<Value>) -> RedisResult<OpOutput> {
    Ok(match op {
        Op::Get(_) => match reply {
            // The key holds something that is not a record. The next write replaces it.
            Err(error) if error.code() == Some("WRONGTYPE") => OpOutput::Record(None),
            reply => OpOutput::Record(parse(reply)?),
        },
        // The reply is empty if nobody holds the lease.
        Op::Lease { .. } => OpOutput::Holder(parse::<String>(reply)?.parse().ok()),
        Op::Release { .. } | Op::Replace { .. } => OpOutput::Flag(parse(reply)?),
        Op::Announce(_) => {
            reply?;
            OpOutput::Done
        }
        Op::Notices { .. } => OpOutput::Notices(parse(reply)?),
        Op::Clear { .. } => unreachable!("a page of a clear takes several commands"),
    })
}

pub(super) fn parse<T: FromRedisValue>(reply: RedisResult<Value>) -> RedisResult<T> {
    Ok(T::from_redis_value(reply?)?)
}

/// Asks for the keys that start with `prefix`, from `position` on.
pub(super) fn scan_command(prefix: &[u8], position: u64) -> Command<'static> {
    // Every byte is escaped, so that none has a meaning in the pattern.
    let pattern = prefix.iter().flat_map(|&byte| [b'\\', byte]).chain([b'*']).collect();
    let arguments = vec![number(position), word("MATCH"), pattern, word("COUNT"), word("1000")];
    Command { verb: Verb::Keyless("SCAN"), key: Vec::new(), arguments }
}

pub(super) fn unlink_command(key: Vec<u8>) -> Command<'static> {
    Command { verb: Verb::Unlink, key, arguments: Vec::new() }
}

pub(super) fn cluster_command(subcommand: &'static str) -> Command<'static> {
    Command { verb: Verb::Keyless("CLUSTER"), key: Vec::new(), arguments: vec![word(subcommand)] }
}

fn word(text: &'static str) -> Cow<'static, [u8]> {
    text.as_bytes().into()
}

fn number(number: u64) -> Cow<'static, [u8]> {
    number.to_string().into_bytes().into()
}

/// Milliseconds, rounded up. They are capped at three centuries, which Lua's numbers hold exactly.
fn millis(period: Duration) -> Cow<'static, [u8]> {
    number(period.as_nanos().div_ceil(1_000_000).min(10_000_000_000_000) as u64)
}
