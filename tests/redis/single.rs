//! One server.

use memo_runtime::store::Redis;

use crate::server::{PASSWORD, Server, single};
use crate::shared::{Process, eventually, example};

crate::scenarios!(single());

#[test]
fn calls_do_without_a_server_that_is_stopped_paused_or_full() {
    let (mut server, store) = single();
    server.stop();
    let mut process = Process::hasty(&store);
    process.does_without();
    server.restart();
    process.resumes(&store);

    server.stop();
    process.does_without();
    assert!(process.ask("invalidate key").starts_with("error: "));
    server.restart();
    process.resumes(&store);

    server.signal("STOP");
    process.does_without();
    assert!(Redis::new(&store[0]).check().is_err());
    server.signal("CONT");
    process.resumes(&store);

    server.query::<()>("CONFIG SET maxmemory 1");
    process.does_without();
    server.query::<()>("CONFIG SET maxmemory 0");
    process.resumes(&store);
}

#[test]
fn an_invalidation_is_not_lost_while_a_process_is_cut_off() {
    let (server, store) = single();
    server.query::<()>("ACL SETUSER reader on >pw ~* +@all");
    let mut reader = Process::start(&[format!("redis://reader:pw@127.0.0.1:{}", server.port)]);
    reader.runs("get key", "old");
    server.query::<()>("ACL SETUSER reader off");
    server.query::<()>("CLIENT KILL USER reader");
    assert_eq!(Process::start(&store).ask("prime key"), "done");
    eventually(|| reader.ask("entries") == "0");

    reader.runs("get later", "computed while cut off");
    assert_eq!(Process::start(&store).ask("prime later"), "done");
    server.query::<()>("ACL SETUSER reader on");
    eventually(|| reader.ask("peek later") == "primed");
    assert_eq!(reader.ask("get key"), "primed");
}

#[test]
fn a_closed_connection_costs_no_error_and_a_restart_empties_memory() {
    let (mut server, store) = single();
    let mut process = Process::start(&store);
    process.runs("get a", "value");
    server.query::<()>("CLIENT KILL TYPE normal");
    process.runs("get b", "value");
    assert_eq!(process.errors(), 0);
    server.restart();
    eventually(|| process.ask("entries") == "0");
}

#[test]
fn the_keys_are_the_documented_ones_and_others_are_untouched() {
    let (server, store) = single();
    server.query::<()>("MSET theirs 1 memo:theirs 2");
    server.query::<()>("ACL SETUSER ours on >pw ~memo:v1:* +@all -@dangerous");
    let mut process = Process::start(&[format!("redis://ours:pw@127.0.0.1:{}", server.port)]);
    process.runs("get key", "value");
    process.runs("timed key", "value");
    Redis::new(&store[0]).prefix("other:").check().unwrap();
    let mut keys: Vec<String> = server.query("KEYS *");
    keys.sort();
    let (lasting, timed) = ("memo:v1:a%2A%7Bb%7D%3A%27c:0:3skey", "memo:v1:timed:0:3skey");
    assert_eq!(keys, ["memo:theirs", lasting, "memo:v1:log", timed, "theirs"]);
    assert_eq!(server.query::<i64>(&format!("TTL {lasting}")), -1);
    assert!((1..=100).contains(&server.query::<i64>(&format!("TTL {timed}"))));

    assert_eq!(process.ask("clear"), "done");
    assert_eq!(server.query::<u32>("DBSIZE"), 4);
    for damage in [format!("SET {timed} junk"), format!("HSET {timed} record junk")] {
        server.query::<()>(&damage);
        Process::start(&store).runs("timed key", "mended");
        assert_eq!(Process::start(&store).ask("timed key"), "mended");
    }
}

#[test]
fn a_hit_is_one_command() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    process.runs("neighbour key", "value");
    server.query::<()>("CONFIG RESETSTAT");
    (0..100).for_each(|_| assert_eq!(process.ask("neighbour key"), "value"));
    let stats: String = server.query("INFO commandstats");
    assert!(stats.contains("cmdstat_hget:calls=100,") && !stats.contains("hmget"), "{stats}");
}

#[test]
fn no_error_or_debug_output_has_the_password() {
    let server = Server::start();
    let port = server.port;
    for url in [
        format!("redis://:wrong-{PASSWORD}@127.0.0.1:{port}"),
        format!("redis://:{PASSWORD}@127.0.0.1:{port}/999"),
        format!("redis://:{PASSWORD}@127.0.0.1:port"),
        format!("http://:{PASSWORD}@127.0.0.1:{port}"),
    ] {
        for store in [Redis::new(&url), Redis::cluster([&url])] {
            let error = store.check().unwrap_err();
            let shown = format!("{store:?} {error} {error:?}");
            assert!(!shown.contains(PASSWORD), "{shown}");
        }
    }
    assert!(Redis::cluster([""; 0]).check().is_err());
}

#[test]
fn the_workers_of_the_example_render_each_page_once() {
    let (_server, [url]) = single();
    let output = example("fleet", &[&url]);
    assert_eq!(output.matches("renders page").count(), 8, "{output}");
    assert_eq!(output.matches("served 8 pages").count(), 4, "{output}");
}
