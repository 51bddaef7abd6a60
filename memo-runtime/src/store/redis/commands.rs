//! A store's operations as Redis commands, and their replies as answers.

use std::borrow::Cow;
use std::sync::LazyLock;
use std::time::Duration;

use redis::{FromRedisValue, RedisResult, Script, Value};

use super::Redis;
use super::connection::{Command, Verb};
use crate::store::Record;
use crate::store::op::{Answer, Op};

macro_rules! script {
    ($file:literal) => {{
        static SCRIPT: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!($file)));
        Verb::Script(&SCRIPT, include_str!($file))
    }};
}

impl Redis {
    fn key(&self, key: &[u8]) -> Vec<u8> {
        [self.prefix.as_bytes(), b"v1:", key].concat()
    }

    pub(super) fn read(&self, key: &[u8]) -> Command<'static> {
        Command { verb: Verb::Read, key: self.key(key), arguments: Vec::new() }
    }

    pub(super) fn command<'a>(&self, op: &'a Op) -> Command<'a> {
        let entry =
            |key, arguments| Command { verb: script!("entry.lua"), key: self.key(key), arguments };
        let write = |key, action, owner, record: &'a Option<Record>| {
            let bytes = record.as_ref().map(|record| Cow::from(&record.bytes));
            let keep = record.as_ref().and_then(|record| record.keep).map(millis);
            entry(key, [word(action), number(owner)].into_iter().chain(bytes).chain(keep).collect())
        };
        let log = |action, notice: &'a [u8]| Command {
            verb: script!("log.lua"),
            key: self.key(b"log"),
            arguments: vec![word(action), notice.into()],
        };
        match op {
            Op::Get(key) => self.read(key),
            Op::Lease { key, expected, owner, period } => {
                let expected = expected.map(number).unwrap_or_default();
                entry(key, vec![word("lease"), number(*owner), expected, millis(*period)])
            }
            Op::Release { key, owner, record } => write(key, "release", *owner, record),
            Op::Replace { key, record } => write(key, "replace", 0, record),
            Op::Clear { prefix, cursor } => {
                let (primary, position) = place(cursor.as_deref());
                let escaped = self.key(prefix).into_iter().flat_map(|byte| [b'\\', byte]);
                let pattern = escaped.chain([b'*']).collect();
                let arguments = vec![word("MATCH"), pattern, word("COUNT"), word("1000")];
                Command { verb: Verb::Scan(primary), key: position.into(), arguments }
            }
            Op::Announce(notice) => log("append", notice),
            Op::Notices { since } => log("read", since),
        }
    }

    pub(super) fn answer(
        &self,
        op: &Op,
        reply: RedisResult<Value>,
        progress: &dyn Fn(),
    ) -> RedisResult<Answer> {
        Ok(match op {
            // Whatever is under our key and is not a record, the next write replaces.
            Op::Get(_) if reply.as_ref().is_err_and(|error| error.code() == Some("WRONGTYPE")) => {
                Answer::Record(None)
            }
            Op::Get(_) => Answer::Record(parse(reply)?),
            Op::Lease { .. } => Answer::Holder(parse::<String>(reply)?.parse().ok()),
            Op::Release { .. } | Op::Replace { .. } => Answer::Flag(parse(reply)?),
            Op::Clear { cursor, .. } => {
                let ((primary, _), (next, keys)) = (place(cursor.as_deref()), parse(reply)?);
                self.unlink(keys, progress)?;
                let more = primary + 1 < self.pool.map()?.primaries.len();
                Answer::Cursor(match next {
                    0_u64 => more.then(|| format!("{} 0", primary + 1)),
                    _ => Some(format!("{primary} {next}")),
                })
            }
            Op::Announce(_) => reply.map(|_| Answer::Done)?,
            Op::Notices { .. } => Answer::Notices(parse(reply)?),
        })
    }

    /// Writes and reads a log that nobody follows, and removes it.
    pub(super) fn check_log(&self, progress: &dyn Fn()) -> RedisResult<()> {
        let key = format!("check-{:x}", crate::store::unique()).into_bytes();
        let ops = [
            Op::Announce(key.clone()),
            Op::Notices { since: key[..].into() },
            Op::Replace { key: key[..].into(), record: None },
        ];
        let commands = ops.each_ref().map(|op| Command { key: self.key(&key), ..self.command(op) });
        self.run_all(&commands, progress)
    }

    /// One at a time, since in a cluster they are in different slots.
    fn unlink(&self, keys: Vec<Vec<u8>>, progress: &dyn Fn()) -> RedisResult<()> {
        let unlink = |key| Command { verb: Verb::Unlink, key, arguments: Vec::new() };
        let commands: Vec<_> = keys.into_iter().map(unlink).collect();
        self.run_all(&commands, progress)
    }

    fn run_all(&self, commands: &[Command<'_>], progress: &dyn Fn()) -> RedisResult<()> {
        self.pool.run(commands, progress)?.into_iter().try_for_each(|reply| reply.map(drop))
    }
}

pub(super) fn parse<T: FromRedisValue>(reply: RedisResult<Value>) -> RedisResult<T> {
    Ok(T::from_redis_value(reply?)?)
}

/// The cursor of a `clear` is the number of a primary, and that primary's own cursor.
fn place(cursor: Option<&str>) -> (usize, &str) {
    let (primary, position) =
        cursor.and_then(|cursor| cursor.split_once(' ')).unwrap_or(("0", "0"));
    (primary.parse().unwrap_or(0), position)
}

fn word(text: &'static str) -> Cow<'static, [u8]> {
    text.as_bytes().into()
}

fn number(number: u64) -> Cow<'static, [u8]> {
    number.to_string().into_bytes().into()
}

/// Rounded up, and capped at three centuries so that Lua's numbers hold it exactly.
fn millis(period: Duration) -> Cow<'static, [u8]> {
    number(period.as_nanos().div_ceil(1_000_000).min(10_000_000_000_000) as u64)
}
