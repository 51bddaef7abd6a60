//! A faulty network between a process and a server, on loopback.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use crate::server::{PASSWORD, Server};

pub struct Proxy {
    pub port: u16,
    faults: Arc<Faults>,
}

#[derive(Default)]
struct Faults {
    delay_ms: AtomicU64,
    stalled: AtomicBool,
    cut: AtomicBool,
    closed: AtomicBool,
    /// Connections with a lower number lose all that is sent.
    forgotten: AtomicUsize,
    clients: Mutex<Vec<TcpStream>>,
}

impl Proxy {
    pub fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let proxy = Self { port: listener.local_addr().unwrap().port(), faults: Arc::default() };
        let (faults, port) = (Arc::clone(&proxy.faults), server.port);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !faults.closed.load(SeqCst))
            {
                let mut clients = faults.clients.lock().unwrap();
                if let (false, Ok(server)) =
                    (faults.cut.load(SeqCst), TcpStream::connect(("127.0.0.1", port)))
                {
                    for (from, to) in [(&client, &server), (&server, &client)] {
                        let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                        let (faults, number) = (Arc::clone(&faults), clients.len());
                        thread::spawn(move || faults.carry(number, from, to));
                    }
                    clients.push(client);
                }
            }
        });
        proxy
    }

    pub fn store(&self) -> [String; 1] {
        [format!("redis://:{PASSWORD}@127.0.0.1:{}", self.port)]
    }

    pub fn connections(&self) -> usize {
        self.faults.clients.lock().unwrap().len()
    }

    /// Holds everything back this long, in each direction.
    pub fn delay(&self, millis: u64) {
        self.faults.delay_ms.store(millis, SeqCst);
    }

    /// Holds everything back for now.
    pub fn stall(&self, stalled: bool) {
        self.faults.stalled.store(stalled, SeqCst);
    }

    /// Closes all connections, and new ones too for now.
    pub fn cut(&self, cut: bool) {
        let clients = self.faults.clients.lock().unwrap();
        self.faults.cut.store(cut, SeqCst);
        clients.iter().for_each(|client| _ = client.shutdown(Shutdown::Both));
    }

    /// Drops what is sent over today's connections without a word, as a NAT that restarts does.
    pub fn forget(&self) {
        self.faults.forgotten.store(self.connections(), SeqCst);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.stall(false);
        self.cut(true);
        self.faults.closed.store(true, SeqCst);
        _ = TcpStream::connect(("127.0.0.1", self.port));
    }
}

impl Faults {
    fn carry(&self, number: usize, mut from: TcpStream, mut to: TcpStream) {
        _ = to.set_nodelay(true);
        let mut buffer = vec![0; 64 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            thread::sleep(Duration::from_millis(self.delay_ms.load(SeqCst)));
            while self.stalled.load(SeqCst) {
                thread::sleep(Duration::from_millis(1));
            }
            if number >= self.forgotten.load(SeqCst) && to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        _ = to.shutdown(Shutdown::Both);
    }
}
