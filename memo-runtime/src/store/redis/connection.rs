//! A connection to one server, and the commands that go over it.

use std::borrow::Cow;
use std::io::Write;
use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{Client, ConnectionInfo, RedisResult, Script, Value};

/// How much is sent at a time.
const CHUNK: usize = 64 << 10;
/// The parser never frees its buffer, so a connection is closed after a reply of this size.
const LARGE: usize = 4 << 20;
/// Routers forget a connection that is quiet for a few minutes.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// Unlike a `redis::Cmd`, it is sent without a copy of its record.
pub(super) struct Command<'a> {
    pub verb: Verb,
    pub key: Vec<u8>,
    pub arguments: Vec<Cow<'a, [u8]>>,
}

#[derive(Clone, Copy)]
pub(super) enum Verb {
    /// `HGET` of the field `record`.
    Read,
    Unlink,
    /// By its hash. The text is for a server that does not have it yet.
    Script(&'static Script, &'static str),
    /// `SCAN` on the primary with this number. Its cursor is in the place of the key.
    Scan(usize),
}

/// How a command is sent after a refusal. The default is for its first attempt.
#[derive(Clone, Copy, Default)]
pub(super) struct Retry {
    pub with_text: bool,
    /// To a node that is still importing the key's slot.
    pub asking: bool,
}

pub(super) struct Connection {
    pub inner: redis::Connection,
    buffer: Vec<u8>,
    pub reusable: bool,
}

impl Connection {
    pub fn open(server: &ConnectionInfo, timeout: Duration) -> RedisResult<Self> {
        #[cfg(feature = "redis-tls")]
        if matches!(server.addr(), redis::ConnectionAddr::TcpTls { .. }) {
            // rustls panics if it has two providers to choose from. The program's own choice stays.
            #[allow(
                deprecated,
                reason = "`ring` has no post-quantum key exchange, but builds small"
            )]
            let provider = rustls::crypto::ring::default_provider();
            _ = provider.install_default();
        }
        let keep_alive = TcpKeepalive::new().with_time(KEEP_ALIVE);
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keep_alive);
        let client = Client::open(server.clone().set_tcp_settings(tcp))?;
        let inner = client.get_connection_with_timeout(timeout)?;
        inner.set_read_timeout(Some(timeout))?;
        inner.set_write_timeout(Some(timeout))?;
        Ok(Self { inner, buffer: Vec::new(), reusable: true })
    }

    /// Sends commands without waiting for their replies.
    pub fn send<'a>(
        &mut self,
        commands: impl IntoIterator<Item = (&'a Command<'a>, Retry)>,
        progress: &dyn Fn(),
    ) -> RedisResult<()> {
        for (Command { verb, key, arguments }, retry) in commands {
            if retry.asking {
                self.buffer.extend(b"*1\r\n$6\r\nASKING\r\n");
            }
            let words: &[&[u8]] = match *verb {
                Verb::Read => &[b"HGET", key, b"record"],
                Verb::Unlink => &[b"UNLINK", key],
                Verb::Script(_, text) if retry.with_text => &[b"EVAL", text.as_bytes(), b"1", key],
                Verb::Script(script, _) => &[b"EVALSHA", script.get_hash().as_bytes(), b"1", key],
                Verb::Scan(_) => &[b"SCAN", key],
            };
            _ = write!(self.buffer, "*{}\r\n", words.len() + arguments.len());
            for word in words.iter().copied().chain(arguments.iter().map(|argument| &argument[..]))
            {
                _ = write!(self.buffer, "${}\r\n", word.len());
                for chunk in word.chunks(CHUNK) {
                    self.buffer.extend_from_slice(chunk);
                    if self.buffer.len() >= CHUNK {
                        self.flush()?;
                        progress();
                    }
                }
                self.buffer.extend(b"\r\n");
            }
        }
        self.flush()
    }

    fn flush(&mut self) -> RedisResult<()> {
        self.inner.send_packed_command(&self.buffer)?;
        self.buffer.clear();
        Ok(())
    }

    /// The next command's reply. After an error, the connection is of no more use.
    pub fn receive(&mut self, retry: Retry) -> RedisResult<Value> {
        loop {
            match self.inner.recv_response()? {
                Value::Push { .. } => {}
                _ if retry.asking => return self.receive(Retry::default()),
                reply => {
                    self.reusable &= !matches!(&reply, Value::BulkString(all) if all.len() > LARGE);
                    return Ok(reply);
                }
            }
        }
    }
}
