//! A cluster of three primaries.

use memo_runtime::store::Redis;

use crate::server::cluster;
use crate::shared::{HANG, Process};

crate::scenarios!(cluster());

#[test]
fn entries_spread_over_the_nodes_and_survive_a_move_of_their_slot() {
    let (nodes, store) = cluster();
    Redis::cluster(&store[..1]).check().unwrap();
    let mut process = Process::start(&store);
    process.ask("fill 100");
    assert!(nodes.iter().all(|node| node.query::<u32>("DBSIZE") > 10));

    let [from, to, _] = &nodes;
    let keys: Vec<String> = from.query("KEYS memo:v1:bulk:*");
    let slot: u32 = from.query(&format!("CLUSTER KEYSLOT {}", keys[0]));
    let [from_id, to_id] = [from, to].map(|node| node.query::<String>("CLUSTER MYID"));
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}"));
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}"));
    let moving = from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")).join(" ");
    let password = crate::server::PASSWORD;
    from.query::<()>(&format!(
        "MIGRATE 127.0.0.1 {}  0 5000 AUTH {password} KEYS {moving}",
        to.port
    ));
    assert_eq!(process.ask("audit 100"), "100 kept, 0 errors");
    for node in [to, from] {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
    assert_eq!(process.ask("audit 100"), "100 kept, 0 errors");
}

#[test]
fn calls_do_without_a_paused_cluster() {
    let (nodes, store) = cluster();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    nodes.iter().for_each(|node| node.signal("STOP"));
    process.does_without();
    nodes.iter().for_each(|node| node.signal("CONT"));
    process.resumes(&store);
}

#[test]
fn calls_are_answered_while_a_node_is_down() {
    let (mut nodes, store) = cluster();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    nodes[0].stop();
    assert_eq!(process.ask("fill 100"), "100");
    nodes[0].restart();
    process.resumes(&store);
}

#[test]
fn check_fails_for_one_node_taken_alone_and_for_one_that_is_full() {
    let (nodes, store) = cluster();
    for (node, url) in nodes.iter().zip(&store) {
        let error = Redis::new(url).timeout(HANG).check().unwrap_err().to_string();
        assert!(error.contains("use `Redis::cluster`"), "{error}");

        node.query::<()>("CONFIG SET maxmemory 1");
        let error = Redis::cluster(&store).timeout(HANG).check().unwrap_err().to_string();
        assert!(error.contains("maxmemory"), "{error}");
        node.query::<()>("CONFIG SET maxmemory 0");
    }
    assert!(nodes.iter().all(|node| node.query::<u32>("DBSIZE") == 0));
}
