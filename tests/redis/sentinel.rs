//! A master, its replica, and two sentinels.

use memo_runtime::store::Redis;

use crate::server::{PASSWORD, Server};
use crate::shared::{HANG, Process, eventually};

struct Service {
    servers: [Server; 2],
    sentinels: [Server; 2],
    store: [String; 3],
}

fn service() -> Service {
    let options = format!("--masterauth|{PASSWORD}|--repl-diskless-sync-delay|0");
    let servers = [(); 2].map(|()| Server::with(&options));
    let port = servers[0].port;
    servers[1].query::<()>(&format!("REPLICAOF 127.0.0.1 {port}"));
    eventually(|| servers[1].query::<String>("INFO").contains("master_link_status:up"));
    let file = format!(
        "sentinel monitor shop 127.0.0.1 {port} 1\nsentinel auth-pass shop {PASSWORD}\n\
        sentinel down-after-milliseconds shop 1000\nsentinel failover-timeout shop 3000\n"
    );
    let sentinels = [(); 2].map(|()| Server::configured(&file, "--sentinel"));
    for sentinel in &sentinels {
        eventually(|| sentinel.query::<String>("INFO").contains("slaves=1,sentinels=2"));
    }
    let store = ["shop".into(), sentinels[0].url() + "/3", sentinels[1].url() + "/3"];
    Service { servers, sentinels, store }
}

#[test]
fn the_replica_is_followed_when_the_master_dies() {
    let Service { servers: [mut master, replica], sentinels, store } = service();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    master.stop();
    process.does_without();
    let promoted = [format!("{}/3", replica.url())];
    process.resumes(&promoted);

    // One sentinel leads the failover. If it stopped before it had told the other, that one would name
    // the dead master for ever, since it has no majority alone.
    let ask = "SENTINEL GET-MASTER-ADDR-BY-NAME shop";
    eventually(|| sentinels[1].query::<(String, u16)>(ask).1 == replica.port);

    // A sentinel that hangs is passed over, and one is enough. A running process needs none.
    sentinels[0].signal("STOP");
    eventually(|| Redis::sentinel(&store[1..], "shop").check().is_ok());
    drop(sentinels);
    replica.query::<()>("CLIENT KILL TYPE normal");
    process.resumes(&promoted);
}

#[test]
fn a_master_that_is_replaced_while_it_runs_is_left() {
    let Service { servers: [master, replica], sentinels, store } = service();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    // The old master is never told, so it goes on taking writes.
    master.query::<()>("ACL SETUSER default -slaveof -replicaof -client");
    eventually(|| sentinels[0].try_query::<()>(&["SENTINEL", "FAILOVER", "shop"]).is_ok());
    // The sentinel closes the connections of the server that it promotes.
    let info = || replica.try_query::<String>(&["INFO"]).unwrap_or_default();
    eventually(|| info().contains("role:master"));
    process.resumes(&[format!("{}/3", replica.url())]);
}

#[test]
fn a_password_is_used_where_it_is_wanted_and_an_unknown_service_is_named() {
    let Service { servers: _servers, sentinels, store } = service();
    let check = |url: &str, service| Redis::sentinel([url], service).timeout(HANG).check();
    assert!(check(&store[1], "other").unwrap_err().to_string().contains("no such service"));
    assert!(check(&store[1].replace(PASSWORD, "wrong"), "shop").is_err());
    sentinels[0].query::<()>("ACL SETUSER default nopass");
    check(&store[1], "shop").unwrap();
}

/// A sentinel that goes on naming the server at `port`, because it never has a quorum.
fn sentinel_naming(port: u16) -> Server {
    let file = format!("sentinel monitor shop 127.0.0.1 {port} 9\n");
    Server::configured(&file, "--sentinel")
}

#[test]
fn a_sentinel_that_names_a_replica_or_a_dead_master_is_passed_over() {
    let [master, replica, mut dead] = [(); 3].map(|()| Server::start());
    replica.query::<()>(&format!("REPLICAOF 127.0.0.1 {}", master.port));
    let sentinels = [&replica, &dead, &master].map(|server| sentinel_naming(server.port));
    dead.stop();
    for server in [&master, &replica] {
        server.query::<()>("ACL SETUSER few on >pw ~* +@all -role");
    }
    for sentinel in &sentinels {
        sentinel.query::<()>("ACL SETUSER few on >pw +@all");
    }
    for login in [&format!(":{PASSWORD}"), "few:pw"] {
        let urls = sentinels.each_ref().map(|it| format!("redis://{login}@127.0.0.1:{}", it.port));
        Redis::sentinel(&urls, "shop").timeout(HANG).check().unwrap();
        let error = Redis::sentinel(&urls[..1], "shop").timeout(HANG).check().unwrap_err();
        assert!(error.to_string().contains("not a master"), "{error}");
    }
}

#[test]
fn a_password_that_only_one_side_wants_works_under_both_protocols() {
    for sentinel_wants_it in [false, true] {
        let master = Server::start();
        let sentinel = sentinel_naming(master.port);
        let (strict, open) =
            if sentinel_wants_it { (&sentinel, &master) } else { (&master, &sentinel) };
        strict.query::<()>("ACL SETUSER memo on >secret ~* +@all");
        open.query::<()>("ACL SETUSER default nopass");
        for protocol in ["resp2", "resp3"] {
            let check = |password| {
                let port = sentinel.port;
                let url = format!("redis://memo:{password}@127.0.0.1:{port}?protocol={protocol}");
                Redis::sentinel([url], "shop").timeout(HANG).check()
            };
            check("secret").unwrap();
            assert!(check("wrong").is_err());
        }
    }
}
