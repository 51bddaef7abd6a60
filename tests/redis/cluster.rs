//! A cluster of three primaries.

use std::time::Duration;

use memo_runtime::store::{Redis, Store};

use crate::proxy::Proxy;
use crate::server::{PASSWORD, Server, cluster};
use crate::shared::{HANG, Process, eventually};

/// A key of the store whose hash tag puts it in [`SLOT`], which the first node owns.
const TAGGED_KEY: &[u8] = b"name:0:{b}";
const SLOT: u16 = 3300;

fn id(node: &Server) -> String {
    node.query("CLUSTER MYID")
}

/// Adds a node without slots to the cluster of `nodes`.
fn join(nodes: &[Server]) -> Server {
    let new = Server::node();
    let knows = |node: &Server, other: &Server| {
        let known: String = node.query("CLUSTER NODES");
        known.contains(&id(other)) && !known.contains("handshake")
    };
    for node in nodes {
        new.query::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {}", node.port, node.spare));
    }
    eventually(|| nodes.iter().all(|node| knows(node, &new) && knows(&new, node)));
    eventually(|| new.query::<String>("CLUSTER INFO").contains("cluster_state:ok"));
    new
}

fn begin_migration(slot: u16, from: &Server, to: &Server) {
    to.query::<()>(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", id(from)));
    from.query::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", id(to)));
}

fn move_keys(slot: u16, from: &Server, to: &Server) {
    for key in from.query::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 100")) {
        from.query::<()>(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000 AUTH {PASSWORD}", to.port));
    }
}

fn end_migration(slot: u16, from: &Server, to: &Server) {
    for node in [to, from] {
        node.query::<()>(&format!("CLUSTER SETSLOT {slot} NODE {}", id(to)));
    }
}

/// Makes `key` exist, by taking a long lease on it.
fn occupy(store: &Redis, key: &[u8]) {
    assert_eq!(store.lease(key, None, 5, Duration::from_secs(600)).unwrap(), Some(5));
}

/// Clears the keys that start with `name:`, from `cursor` to the last page.
fn clear_from(store: &Redis, mut cursor: Option<String>) {
    loop {
        cursor = store.clear(b"name:", cursor.as_deref()).unwrap();
        if cursor.is_none() {
            return;
        }
    }
}

fn keys<'a>(nodes: impl IntoIterator<Item = &'a Server>) -> u32 {
    nodes.into_iter().map(|node| node.query::<u32>("DBSIZE")).sum()
}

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
    let slot = from.query(&format!("CLUSTER KEYSLOT {}", keys[0]));
    begin_migration(slot, from, to);
    move_keys(slot, from, to);
    assert_eq!(process.ask("audit 100"), "100 kept, 0 errors");
    end_migration(slot, from, to);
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

#[test]
fn clear_reaches_a_node_that_has_joined() {
    let (nodes, urls) = cluster();
    let new = join(&nodes);
    let [first, second] = [(); 2].map(|()| Redis::cluster(&urls[1..2]).timeout(HANG));
    occupy(&first, TAGGED_KEY);
    assert_eq!(second.get(TAGGED_KEY).unwrap(), None);

    // The node has the key, and owns no slot yet.
    begin_migration(SLOT, &nodes[0], &new);
    move_keys(SLOT, &nodes[0], &new);
    assert_eq!(keys([&new]), 1);
    clear_from(&first, None);
    assert_eq!(keys([&new]), 0);

    // It owns the slot, and the second store has not been redirected.
    occupy(&first, TAGGED_KEY);
    end_migration(SLOT, &nodes[0], &new);
    assert_eq!(keys([&new]), 1);
    clear_from(&second, None);
    assert_eq!(keys([&new]), 0);
}

#[test]
fn clear_reaches_a_replica_that_has_taken_over() {
    let (mut nodes, urls) = cluster();
    let replica = join(&nodes);
    replica.query::<()>(&format!("CLUSTER REPLICATE {}", id(&nodes[0])));
    let store = Redis::cluster(&urls).timeout(HANG);
    occupy(&store, TAGGED_KEY);
    eventually(|| keys([&replica]) == 1);

    nodes[0].stop();
    replica.query::<()>("CLUSTER FAILOVER TAKEOVER");
    let owns_slots = |node: &Server| {
        let known: String = node.query("CLUSTER NODES");
        known.lines().any(|line| line.starts_with(&id(&replica)) && line.ends_with(" 0-5000"))
    };
    eventually(|| nodes[1..].iter().all(owns_slots));
    clear_from(&store, None);
    assert_eq!(keys([&replica]), 0);
}

#[test]
fn clear_finds_a_key_that_moves_to_a_node_that_it_has_scanned() {
    let (nodes, urls) = cluster();
    nodes.iter().for_each(|node| node.query("ACL SETUSER few on >pw ~* +@all -cluster|nodes"));
    let with_few_rights = urls.each_ref().map(|url| url.replace(&format!(":{PASSWORD}"), "few:pw"));
    let mut owner = &nodes[0];
    for (urls, migration_ends) in [(&urls, false), (&with_few_rights, false), (&urls, true)] {
        let store = Redis::cluster(urls).timeout(HANG);
        // A page is one node here. Its count of scans shows which node comes first.
        let first_page = || {
            nodes.iter().for_each(|node| node.query("CONFIG RESETSTAT"));
            let cursor = store.clear(b"name:", None).unwrap();
            let has_scanned =
                |node: &&Server| node.query::<String>("INFO commandstats").contains("cmdstat_scan");
            (cursor, nodes.iter().find(has_scanned).unwrap())
        };
        let (_, scanned) = first_page();
        if scanned.port == owner.port {
            let other = nodes.iter().find(|node| node.port != owner.port).unwrap();
            hand_over(SLOT, owner, other, &nodes);
            owner = other;
        }
        occupy(&store, TAGGED_KEY);
        if !migration_ends {
            begin_migration(SLOT, owner, scanned);
        }
        let (cursor, _) = first_page();
        assert_eq!(keys([owner]), 1);
        if migration_ends {
            hand_over(SLOT, owner, scanned, &nodes);
        } else {
            move_keys(SLOT, owner, scanned);
        }
        clear_from(&store, cursor);
        assert_eq!(keys(&nodes), 0);
        for node in [owner, scanned] {
            node.query::<()>(&format!("CLUSTER SETSLOT {SLOT} STABLE"));
        }
    }
}

/// Migrates `slot` from start to end, and tells all `nodes`.
fn hand_over(slot: u16, from: &Server, to: &Server, nodes: &[Server]) {
    begin_migration(slot, from, to);
    move_keys(slot, from, to);
    end_migration(slot, from, to);
    let layout = |node: &Server| node.query::<redis::Value>("CLUSTER SLOTS");
    eventually(|| nodes.iter().all(|node| layout(node) == layout(to)));
}

#[test]
fn a_key_is_removed_without_an_error_while_its_slot_migrates() {
    let (nodes, urls) = cluster();
    let store = Redis::cluster(&urls).timeout(HANG);
    occupy(&store, b"{b}released");
    occupy(&store, b"{b}replaced");
    begin_migration(SLOT, &nodes[0], &nodes[1]);
    assert!(store.release(b"{b}released", 5, None).unwrap());
    assert!(!store.replace(b"{b}replaced", None).unwrap());
    assert_eq!(keys(&nodes), 0);
}

#[test]
fn the_round_trips_of_connecting_do_not_add_up_to_a_time_out() {
    let (nodes, urls) = cluster();
    Process::start(&urls).ask("fill 10");
    let proxies = nodes.each_ref().map(Proxy::to);
    for (node, proxy) in nodes.iter().zip(&proxies) {
        // A round trip takes 400 ms. The first call needs five before it can read a record.
        proxy.delay(200);
        node.query::<()>(&format!("CONFIG SET cluster-announce-port {}", proxy.port));
    }
    eventually(|| {
        let known: String = nodes[0].query("CLUSTER NODES");
        proxies.iter().all(|proxy| known.contains(&format!(":{}@", proxy.port)))
    });
    let [seed] = proxies[0].store();
    let mut process = Process::with(&[seed.clone(), seed], &[("TIMEOUT_MS", "1500")]);
    assert_eq!(process.ask("audit 3"), "3 kept, 0 errors");
}
