//! A network that fails, and a server that is full, read-only or strict.

use std::thread::sleep;
use std::time::{Duration, Instant};

use memo_runtime::store::Redis;

use crate::proxy::Proxy;
use crate::server::{Server, single};
use crate::shared::{HANG, Process, eventually};

const KEY: &str = "memo:v1:a%2A%7Bb%7D%3A%27c:0:3skey";

fn refusal(url: &str) -> String {
    Redis::new(url).timeout(HANG).check().unwrap_err().to_string()
}

#[test]
fn a_burst_over_a_slow_network_takes_few_round_trips() {
    let server = Server::start();
    let proxy = Proxy::to(&server);
    proxy.delay(20);
    // One at a time on 16 connections, each of the four commands of a miss would take 12 seconds.
    let mut process = Process::with(&proxy.store(), &[("TIMEOUT_MS", "2000")]);
    assert_eq!(process.ask("burst 5000"), "0 hits, 5000 misses, 0 errors");
    let before = server.info("total_reads_processed");
    assert_eq!(process.ask("burst 5000"), "5000 hits, 5000 misses, 0 errors");
    assert!(server.info("total_reads_processed") - before < 500);
}

#[test]
fn connections_that_die_without_a_word_are_all_replaced_at_once() {
    let (server, direct) = single();
    let proxy = Proxy::to(&server);
    let mut process = Process::hasty(&proxy.store());
    proxy.delay(20);
    eventually(|| !process.ask("burst 500").is_empty() && proxy.connections() >= 4);
    proxy.delay(0);
    process.resumes(&direct);

    proxy.forget();
    let (start, before) = (Instant::now(), proxy.connections());
    process.does_without();
    process.resumes(&direct);
    assert!(start.elapsed() < Duration::from_secs(5), "{:?}", start.elapsed());
    assert!(proxy.connections() > before);
}

#[test]
fn changes_made_during_an_outage_are_made_when_it_ends() {
    let (server, direct) = single();
    let proxy = Proxy::to(&server);
    let (mut process, mut other) = (Process::start(&proxy.store()), Process::start(&direct));
    let keys = ["invalidated", "primed", "refreshed"];
    for key in keys.into_iter().chain(["bystander"]) {
        process.runs(&format!("get {key}"), "old");
        other.runs(&format!("newer {key}"), "old");
    }
    proxy.cut(true);
    assert!(process.ask("invalidate invalidated").starts_with("error: "));
    assert!(process.ask("prime primed").starts_with("error: "));
    process.runs("refresh refreshed", "new");
    proxy.cut(false);
    for key in keys {
        eventually(|| {
            assert_ne!(process.ask(&format!("peek {key}")), "old");
            other.ask(&format!("newer-peek {key}")) == "nothing"
        });
        assert_eq!(Process::start(&direct).ask(&format!("peek {key}")), "nothing");
    }
    assert_eq!(other.ask("newer-peek bystander"), "old");

    // This one is made though the process makes no further call.
    proxy.cut(true);
    assert!(process.ask("clear").starts_with("error: "));
    proxy.cut(false);
    eventually(|| other.ask("newer-peek bystander") == "nothing");
}

#[test]
fn memory_outlasts_a_stall_that_is_shorter_than_the_grace() {
    let (server, direct) = single();
    let proxy = Proxy::to(&server);
    let mut strict = Process::hasty(&proxy.store());
    let mut lenient =
        Process::with(&proxy.store(), &[("TIMEOUT_MS", "500"), ("GRACE_MS", "60000")]);
    let mut writer = Process::start(&direct);
    for key in ["get kept", "get key"] {
        writer.runs(key, "old");
        assert_eq!([strict.ask(key), lenient.ask(key)], ["old"; 2]);
    }
    proxy.stall(true);
    assert_eq!(writer.ask("invalidate key"), "true");
    eventually(|| strict.ask("entries") == "0");
    sleep(Duration::from_secs(1));
    assert_eq!(lenient.ask("entries"), "2");
    proxy.stall(false);
    eventually(|| lenient.ask("entries") == "1");
}

#[test]
fn a_full_server_is_read_and_invalidated_and_grows_no_further() {
    let (server, store) = single();
    let (mut process, mut other) = (Process::start(&store), Process::start(&store));
    process.runs("neighbour key", "kept");
    other.runs("get bystander", "kept");
    other.runs("get key", "old");
    other.runs("get primed", "old");
    assert_eq!(process.ask("get late"), "run");
    server.query::<()>("CONFIG SET maxmemory 1");
    assert!(refusal(&store[0]).contains("maxmemory"));

    assert_eq!([process.ask("refused"), process.ask("errors")], ["refused", "1"]);
    process.does_without();
    assert_eq!(process.ask("neighbour key"), "kept");
    assert_eq!(process.ask("invalidate key"), "true");
    assert!(process.ask("prime primed").contains("maxmemory"));
    eventually(|| other.ask("entries") == "1");
    // The log, and the two that were kept: no lease and no new record.
    assert_eq!(server.query::<u32>("DBSIZE"), 3);
    (0..200).for_each(|_| assert_eq!(process.ask("invalidate key"), "false"));
    assert_eq!(server.query::<u32>("ZCARD memo:v1:log"), 64);
}

#[test]
fn a_replica_is_read() {
    let (server, store) = single();
    Process::start(&store).runs("newer key", "kept");
    server.query::<()>("DEL memo:v1:log memo:v1:a%2A%7Bb%7D%3A%27c/versions");
    // Its master never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    server.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", silent.local_addr().unwrap().port()));
    assert!(refusal(&store[0]).contains("read only"));

    let mut process = Process::start(&store);
    process.runs("neighbour key", "unstored");
    assert_eq!(process.ask("newer key"), "kept");
    server.query::<()>("REPLICAOF NO ONE");
    process.runs("neighbour key", "stored");
    assert_eq!(process.ask("neighbour key"), "stored");
}

#[test]
fn a_result_whose_lease_was_evicted_counts_as_an_error() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    assert_eq!([process.ask("invalidate key"), process.ask("get key")], ["false", "run"]);
    assert_eq!(server.query::<u32>(&format!("DEL {KEY}")), 1);
    assert_eq!([process.ask("lost"), process.ask("errors")], ["lost", "1"]);
}

#[test]
fn a_list_of_versions_that_was_evicted_is_written_again() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    process.runs("newer first", "value");
    assert_eq!(server.query::<u32>("DEL memo:v1:a%2A%7Bb%7D%3A%27c/versions"), 1);
    process.runs("newer key", "value");
    Process::start(&store).ask("invalidate first");
    assert_eq!(Process::start(&store).ask("newer-peek first"), "nothing");
}

#[test]
fn scripts_go_by_their_hash_and_are_sent_again_when_forgotten() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    for size in [50, 100] {
        server.query::<()>("SCRIPT FLUSH");
        server.query::<()>("CONFIG RESETSTAT");
        process.ask(&format!("fill {size}"));
        assert_eq!(process.ask("audit 100"), format!("{size} kept, 0 errors"));
        let stats: String = server.query("INFO commandstats");
        assert!(
            (1..=3).any(|calls| stats.contains(&format!("cmdstat_eval:calls={calls},"))),
            "{stats}"
        );
    }
}

#[test]
fn the_documented_rights_suffice_and_check_misses_none_that_a_call_needs() {
    let manual = include_str!("../../docs/stores.md");
    let rule = manual.split("```").find(|block| block.contains("ACL SETUSER")).unwrap();
    let rule: Vec<_> = rule.split_whitespace().skip_while(|word| *word != "ACL").collect();
    let server = Server::start();
    let store = [format!("redis://memo:secret@127.0.0.1:{}", server.port)];
    let grant = |except: &str| {
        server.query::<()>("FLUSHALL");
        server.query::<()>(&format!("{} {except}", rule.join(" ")));
    };
    for except in ["on", "-evalsha"] {
        grant(except);
        Redis::new(&store[0]).timeout(HANG).check().unwrap();
        let mut process = Process::start(&store);
        process.runs("timed key", "value");
        process.runs("get key", "value");
        let answers = ["prime key", "invalidate key", "prime key", "clear", "errors"]
            .map(|line| process.ask(line));
        assert_eq!(answers, ["done", "true", "done", "done", "0"]);
        assert_eq!(Process::start(&store).ask("timed key"), "value");
    }
    // These are for `clear`, a cluster, a database other than 0, and a new script.
    let optional = ["scan", "unlink", "cluster|slots", "asking", "select", "evalsha", "eval"];
    for command in rule.iter().filter_map(|word| word.strip_prefix('+')) {
        if !optional.contains(&command) {
            grant(&format!("-{command}"));
            let error = refusal(&store[0]);
            assert!(
                error.contains("can't run") || error.contains("permissions"),
                "{command}: {error}"
            );
        }
    }
}
