//! Tags on a real server: round trips, eviction, expiry and outages.

use std::time::{Duration, Instant};

use crate::proxy::Proxy;
use crate::server::{Server, single};
use crate::shared::{Process, eventually};

/// Has `process` answer `line` so many `times`, and returns how often the server read from a socket
/// meanwhile. The process's polls of the log and our own `INFO` are taken off, generously.
fn round_trips(server: &Server, process: &mut Process, line: &str, times: u64) -> u64 {
    let start = Instant::now();
    let before = server.info("total_reads_processed");
    for _ in 0..times {
        assert!(!process.ask(line).starts_with("error"));
    }
    let reads = server.info("total_reads_processed") - before;
    reads.saturating_sub(6 + start.elapsed().as_millis() as u64 / 200)
}

#[test]
fn a_hit_with_two_tags_takes_one_round_trip_and_so_does_a_batch() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    assert_eq!(process.ask("tags bulk 10"), "0 hits, 10 misses, 0 errors");
    assert!(round_trips(&server, &mut process, "tags bulk 10", 20) <= 200);
    assert_eq!(process.ask("tags bulk 0"), "200 hits, 10 misses, 0 errors");

    assert_eq!(process.ask("tags batch 50"), "0 hits, 50 misses, 0 errors");
    assert!(round_trips(&server, &mut process, "tags batch 50", 40) <= 40);
    assert_eq!(process.ask("tags batch 0"), "2000 hits, 50 misses, 0 errors");
}

#[test]
fn invalidating_a_tag_takes_two_round_trips_for_any_number_of_records() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    for records in [10, 2000] {
        process.ask(&format!("tags batch {records}"));
        let keys: u64 = server.query("DBSIZE");
        assert!(round_trips(&server, &mut process, "tags invalidate bulk", 20) <= 40);
        assert_eq!(server.query::<u64>("DBSIZE"), keys - 1);
    }
}

#[test]
fn records_never_come_back_once_their_generation_is_evicted() {
    let (server, store) = single();
    Process::start(&store).runs("tags other key", "old");
    Process::start(&store).runs("tags get key", "old");
    // Only `other` gave its record a lifetime, so this makes the generation the first to be evicted.
    server.query::<()>("PEXPIRE memo:v1:#tag:key 60000");
    server.query::<()>("PERSIST memo:v1:other:2:3skey");
    server.query::<()>("CONFIG SET maxmemory-policy volatile-ttl maxmemory 1");
    eventually(|| server.info("evicted_keys") == 1);
    server.query::<()>("CONFIG SET maxmemory 0");
    assert_eq!(server.query::<u32>("EXISTS memo:v1:tagged:0:3skey memo:v1:other:2:3skey"), 2);

    let mut process = Process::start(&store);
    process.runs("tags get key", "new");
    process.runs("tags other key", "new");
    assert_eq!(process.ask("tags errors"), "0");
}

#[test]
fn a_generation_lasts_as_long_as_its_run_and_its_records_and_little_longer() {
    let (server, store) = single();
    let lifetime = |tag: &str| server.query::<i64>(&format!("PTTL memo:v1:#tag:{tag}"));
    let mut process = Process::start(&store);
    process.runs("tags brief key", "short");
    assert!(lifetime("key") < 5000 && lifetime("key") != -1);
    process.runs("tags other key", "an hour");
    assert!((3_600_000..2 * 3_600_000).contains(&lifetime("key")));
    process.runs("tags get key", "for ever");
    assert_eq!(lifetime("key"), -1);
    process.runs("tags get failed", "fail");
    assert!(lifetime("failed") > 0);

    // The generation of the finished run was made first, with the same lifetime as the other.
    process.runs("tags brief finished", "short");
    assert_eq!(process.ask("tags brief running"), "run");
    let generation = || server.query::<Vec<u8>>("HGET memo:v1:#tag:running record")[..8].to_vec();
    let first = generation();
    eventually(|| lifetime("finished") == -2);
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(generation(), first);
    assert_eq!(process.ask("slow"), "slow");
    eventually(|| lifetime("running") == -2);
}

#[test]
fn a_tag_that_is_invalidated_during_an_outage_is_sent_when_it_ends() {
    let (server, direct) = single();
    let proxy = Proxy::to(&server);
    let mut process = Process::hasty(&proxy.store());
    let mut writer = Process::start(&direct);
    for key in ["queued", "failed", "bystander"] {
        writer.runs(&format!("tags get {key}"), "old");
    }
    eventually(|| process.ask("tags peek queued") == "old");

    proxy.cut(true);
    assert_eq!(process.ask("tags queue queued"), "queued");
    assert!(process.ask("tags invalidate failed").starts_with("error: "));
    assert_eq!(process.ask("tags flush 300"), "false");
    process.runs("tags get queued", "computed while cut off");
    assert_eq!(writer.ask("tags get queued"), "old");

    proxy.cut(false);
    assert_eq!(
        [process.ask("tags peek failed"), process.ask("tags flush 30000")],
        ["nothing", "true"]
    );
    let mut later = Process::start(&direct);
    let found = ["queued", "failed", "bystander"].map(|key| later.ask(&format!("tags peek {key}")));
    assert_eq!(found, ["nothing", "nothing", "old"]);
    eventually(|| writer.ask("tags entries") == "1");
}

#[test]
fn a_full_server_takes_the_invalidation_of_a_tag() {
    let (server, store) = single();
    let mut process = Process::start(&store);
    process.runs("tags get key", "old");
    server.query::<()>("CONFIG SET maxmemory 1");
    assert_eq!(Process::start(&store).ask("tags invalidate key"), "done");
    eventually(|| process.ask("tags peek key") == "nothing");
}
