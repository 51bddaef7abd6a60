//! Real `redis-server` processes on free loopback ports.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use redis::{FromRedisValue, RedisResult};

use crate::shared::{Folder, eventually};

pub const PASSWORD: &str = "hunter2";

pub struct Server {
    child: Child,
    pub port: u16,
    /// A second free port, for the cluster bus or for TLS.
    pub spare: u16,
    options: Vec<String>,
    folder: Folder,
}

impl Server {
    pub fn start() -> Self {
        Self::with("")
    }

    /// A node for a cluster. It has no slots and knows no other node.
    pub fn node() -> Self {
        Self::with(&format!(
            "--cluster-enabled|yes|--cluster-port|SPARE|--masterauth|{PASSWORD}|--repl-diskless-sync-delay|0"
        ))
    }

    /// `options` are split at bars, and `SPARE` in them stands for the spare port.
    pub fn with(options: &str) -> Self {
        Self::configured("", options)
    }

    /// The same, with the text of a configuration file, which a sentinel must have.
    pub fn configured(file: &str, options: &str) -> Self {
        // Another program may take a port between our choice and the server's start.
        for _ in 0..5 {
            let listeners = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
            let [port, spare] = listeners.map(|listener| listener.local_addr().unwrap().port());
            let options = format!(
                "redis.conf|--port|{port}|--bind|127.0.0.1|--save||--requirepass|{PASSWORD}|{options}"
            );
            let options = options.replace("SPARE", &spare.to_string());
            let options: Vec<_> = options.split_terminator('|').map(String::from).collect();
            let folder = Folder::new();
            std::fs::write(folder.file("redis.conf"), file).unwrap();
            let mut server = Self { child: spawn(&options, &folder), port, spare, options, folder };
            if server.comes_up() {
                return server;
            }
        }
        panic!("redis-server does not start with the options {options}");
    }

    fn comes_up(&mut self) -> bool {
        let mut up = false;
        eventually(|| {
            let info = self.try_query::<String>(&["INFO", "server"]).unwrap_or_default();
            up = info.contains(&format!("process_id:{}\r", self.child.id()));
            up || self.child.try_wait().unwrap().is_some()
        });
        up
    }

    pub fn url(&self) -> String {
        format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)
    }

    /// A number from `INFO`.
    pub fn info(&self, field: &str) -> u64 {
        self.query::<redis::InfoDict>("INFO").get(field).expect(field)
    }

    pub fn try_query<T: FromRedisValue>(&self, words: &[&str]) -> RedisResult<T> {
        let mut connection = redis::Client::open(self.url())?.get_connection()?;
        redis::cmd(words[0]).arg(&words[1..]).query(&mut connection)
    }

    #[track_caller]
    pub fn query<T: FromRedisValue>(&self, command: &str) -> T {
        self.try_query(&command.split(' ').collect::<Vec<_>>()).unwrap()
    }

    pub fn signal(&self, signal: &str) {
        let kill = format!("kill -{signal} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn stop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn restart(&mut self) {
        self.stop();
        eventually(|| {
            self.child = spawn(&self.options, &self.folder);
            self.comes_up()
        });
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop();
    }
}

fn spawn(options: &[String], folder: &Folder) -> Child {
    let mut command = Command::new("redis-server");
    command.args(options).current_dir(&folder.0).stdout(Stdio::null());
    command
        .spawn()
        .expect("these tests need `redis-server` on the PATH: apt-get install redis-server")
}

pub fn single() -> (Server, [String; 1]) {
    let server = Server::start();
    let urls = [server.url()];
    (server, urls)
}

pub fn cluster() -> ([Server; 3], [String; 3]) {
    let nodes = [(); 3].map(|()| Server::node());
    for (node, slots) in nodes.iter().zip(["0 5000", "5001 11000", "11001 16383"]) {
        node.query::<()>(&format!("CLUSTER ADDSLOTSRANGE {slots}"));
        for other in &nodes {
            node.query::<()>(&format!("CLUSTER MEET 127.0.0.1 {} {}", other.port, other.spare));
        }
    }
    for node in &nodes {
        eventually(|| node.query::<String>("CLUSTER INFO").contains("cluster_state:ok"));
    }
    let urls = nodes.each_ref().map(Server::url);
    (nodes, urls)
}
