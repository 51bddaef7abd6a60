//! What a server that refuses writes adds to the program's log.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{LazyLock, OnceLock};
use std::time::Instant;

use memo_runtime::memoize;
use memo_runtime::store::Redis;
use tracing::Level;

use crate::server::Server;
use crate::shared::HANG;

#[test]
fn a_full_or_read_only_server_is_not_warned_of_on_every_miss() {
    static URL: OnceLock<String> = OnceLock::new();
    static STORE: LazyLock<Redis> = LazyLock::new(|| Redis::new(URL.get().unwrap()).timeout(HANG));
    static WARNINGS: AtomicU64 = AtomicU64::new(0);
    #[memoize(store = STORE, name = "full", handle)]
    fn on_full(n: u64) -> u64 {
        n
    }
    #[memoize(store = STORE, name = "replica", handle)]
    fn on_replica(n: u64) -> u64 {
        n
    }

    let (server, master) = (Server::start(), Server::start());
    URL.set(server.url()).unwrap();
    let count_line = || {
        WARNINGS.fetch_add(1, SeqCst);
        std::io::sink()
    };
    let subscriber = tracing_subscriber::fmt().with_max_level(Level::WARN).with_writer(count_line);
    let _subscribed = tracing::subscriber::set_default(subscriber.finish());

    let full = ("CONFIG SET maxmemory 1".to_owned(), on_full as fn(u64) -> u64);
    let replica = (format!("REPLICAOF 127.0.0.1 {}", master.port), on_replica as fn(u64) -> u64);
    for (fault, function) in [full, replica] {
        server.query::<()>("CONFIG SET maxmemory 0");
        server.query::<()>(&fault);
        let start = Instant::now();
        assert!((0..100).all(|n| function(n) == n));
        let warnings = WARNINGS.swap(0, SeqCst);
        assert!((1..=1 + start.elapsed().as_secs() / 2).contains(&warnings), "{fault}: {warnings}");
    }
    assert_eq!([on_full::stats().store_errors, on_replica::stats().store_errors], [100; 2]);
}
