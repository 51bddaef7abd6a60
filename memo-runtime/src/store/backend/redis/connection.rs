//! A connection to one server. It sends many commands at once, and then reads their replies.

use std::time::Duration;

use redis::io::tcp::TcpSettings;
use redis::io::tcp::socket2::TcpKeepalive;
use redis::{
    Cmd, ConnectionInfo, ErrorKind, FromRedisValue, RedisConnectionInfo, RedisError, RedisResult,
    Value, cmd,
};

use super::commands::{Command, Verb};
use super::settings::{RedisSettings, Topology};

/// How many bytes are written to the socket at a time.
const CHUNK_BYTES: usize = 64 << 10;
/// The `redis` crate's parser never frees its buffer, so a connection is closed after a reply that
/// is larger than this.
const LARGE_REPLY_BYTES: usize = 4 << 20;
/// Routers forget a connection that is quiet for a few minutes.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

/// How to send a command again after a server has refused it. The default is for a first attempt.
#[derive(Clone, Copy, Default)]
pub(super) struct SendOptions {
    /// Send the text of a script, and not its hash.
    pub script_as_text: bool,
    /// Send `ASKING` first, because the node is still importing the key's slot.
    pub asking: bool,
}

pub(super) struct Connection {
    inner: redis::Connection,
    send_buffer: Vec<u8>,
    had_large_reply: bool,
}

impl Connection {
    /// Connects to `server` and logs in. `timeout` bounds that, and each later read and write.
    ///
    /// Sentinels and their master share one URL, but only some of them may want its password. So a
    /// server among them that refuses the password is tried again without one.
    pub fn open(
        server: &ConnectionInfo,
        settings: &RedisSettings,
        timeout: Duration,
    ) -> RedisResult<Self> {
        let refusal = match Self::connect(server.clone(), settings, timeout) {
            Err(error) if is_login_refusal(&error) => error,
            result => return result,
        };
        if matches!(settings.topology, Topology::Sentinel(_)) {
            let no_password = RedisConnectionInfo::default().set_db(server.redis_settings().db());
            let server = server.clone().set_redis_settings(no_password);
            if let Ok(mut connection) = Self::connect(server, settings, timeout)
                && connection.query::<()>(&cmd("PING")).is_ok()
            {
                return Ok(connection);
            }
        }
        Err(refusal)
    }

    #[cfg_attr(not(feature = "redis-tls"), expect(unused_variables))]
    fn connect(
        server: ConnectionInfo,
        settings: &RedisSettings,
        timeout: Duration,
    ) -> RedisResult<Self> {
        let keep_alive = TcpKeepalive::new().with_time(KEEP_ALIVE);
        let tcp = TcpSettings::default().set_nodelay(true).set_keepalive(keep_alive);
        let server = server.set_tcp_settings(tcp);
        #[cfg(feature = "redis-tls")]
        let client = settings.certificates.client_for(server)?;
        #[cfg(not(feature = "redis-tls"))]
        let client = redis::Client::open(server)?;
        let inner = client.get_connection_with_timeout(timeout)?;
        inner.set_read_timeout(Some(timeout))?;
        inner.set_write_timeout(Some(timeout))?;
        Ok(Self { inner, send_buffer: Vec::new(), had_large_reply: false })
    }

    /// Whether the connection is worth keeping for later commands.
    pub fn is_reusable(&self) -> bool {
        !self.had_large_reply
    }

    /// Sends one command, and waits for its reply.
    pub fn query<T: FromRedisValue>(&mut self, command: &Cmd) -> RedisResult<T> {
        command.query(&mut self.inner)
    }

    /// Sends `commands` without waiting for their replies. Calls `progress` whenever the server has
    /// taken a chunk, so that a large record does not look like silence.
    pub fn send<'a>(
        &mut self,
        commands: impl IntoIterator<Item = (&'a Command<'a>, SendOptions)>,
        progress: &dyn Fn(),
    ) -> RedisResult<()> {
        for (Command { verb, key, arguments }, options) in commands {
            if options.asking {
                self.send_buffer.extend(b"*1\r\n$6\r\nASKING\r\n");
            }
            let first_words: &[&[u8]] = match *verb {
                Verb::ReadRecord => &[b"HGET", key, b"record"],
                Verb::Unlink => &[b"UNLINK", key],
                Verb::Script(script) if options.script_as_text => {
                    &[b"EVAL", script.text.as_bytes(), b"1", key]
                }
                Verb::Script(script) => &[b"EVALSHA", script.hash.as_bytes(), b"1", key],
                Verb::Keyless(name) => &[name.as_bytes()],
            };
            // In Redis's protocol, a command is the number of its words and then each word.
            self.write_length(b'*', first_words.len() + arguments.len());
            for word in first_words {
                self.write_word(word, progress)?;
            }
            for word in arguments {
                self.write_word(word, progress)?;
            }
        }
        self.flush()
    }

    /// Adds `word` and its length to the buffer, and sends the buffer each time it is full.
    fn write_word(&mut self, word: &[u8], progress: &dyn Fn()) -> RedisResult<()> {
        self.write_length(b'$', word.len());
        for chunk in word.chunks(CHUNK_BYTES) {
            self.send_buffer.extend_from_slice(chunk);
            if self.send_buffer.len() >= CHUNK_BYTES {
                self.flush()?;
                progress();
            }
        }
        self.send_buffer.extend(b"\r\n");
        Ok(())
    }

    /// Adds a line of `marker` and `length` in decimal. `write!` would take several times as long.
    fn write_length(&mut self, marker: u8, mut length: usize) {
        self.send_buffer.push(marker);
        let start = self.send_buffer.len();
        loop {
            self.send_buffer.push(b'0' + (length % 10) as u8);
            length /= 10;
            if length == 0 {
                break;
            }
        }
        self.send_buffer[start..].reverse();
        self.send_buffer.extend(b"\r\n");
    }

    fn flush(&mut self) -> RedisResult<()> {
        self.inner.send_packed_command(&self.send_buffer)?;
        self.send_buffer.clear();
        Ok(())
    }

    /// Reads the reply to the next command, which was sent with `options`.
    ///
    /// A refusal by the server is an `Ok` that holds an error value. `Err` means that the connection
    /// has failed, and must be dropped.
    pub fn receive(&mut self, options: SendOptions) -> RedisResult<Value> {
        if options.asking {
            // `ASKING` has a reply of its own.
            self.next_reply()?;
        }
        let reply = self.next_reply()?;
        if matches!(&reply, Value::BulkString(bytes) if bytes.len() > LARGE_REPLY_BYTES) {
            self.had_large_reply = true;
        }
        Ok(reply)
    }

    /// Skips the messages that a server may push at any time under RESP3.
    fn next_reply(&mut self) -> RedisResult<Value> {
        loop {
            let reply = self.inner.recv_response()?;
            if !matches!(reply, Value::Push { .. }) {
                return Ok(reply);
            }
        }
    }
}

/// Whether a server has refused the user or the password. Under RESP3 the `redis` crate passes the
/// server's own error on.
fn is_login_refusal(error: &RedisError) -> bool {
    error.kind() == ErrorKind::AuthenticationFailed || error.code() == Some("WRONGPASS")
}
