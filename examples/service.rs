//! An HTTP service that keeps a slow back end out of its readers' way.
//!
//! `cargo run --example service --features axum` starts it on a free loopback port, sends it a few
//! requests and exits. With `-- --serve` it stays up instead.
//!
//! | route | does |
//! |---|---|
//! | `GET /prices/{item}` | reads a price through the cache |
//! | `PUT /prices/{item}` | writes the price in the body, and invalidates it |
//! | `GET /report` | shows how each cache is doing |

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use memo_runtime::memoize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::sleep;

const TTL: Duration = Duration::from_secs(1);

/// Stands for a database on another machine.
#[derive(Default)]
struct Backend {
    prices: Mutex<HashMap<String, u32>>,
    down: AtomicBool,
}

impl Backend {
    async fn query<T>(
        &self,
        query: impl FnOnce(&mut HashMap<String, u32>) -> T,
    ) -> Result<T, StatusCode> {
        sleep(Duration::from_millis(100)).await;
        if self.down.load(Ordering::Relaxed) {
            return Err(StatusCode::SERVICE_UNAVAILABLE);
        }
        Ok(query(&mut self.prices.lock().expect("no query panics")))
    }
}

/// Clients choose the keys, so `capacity` bounds their number. `stale` rides out a short outage.
#[memoize(ttl = TTL, stale = "10m", capacity = 10_000, skip(backend), handle)]
async fn price(backend: &Backend, item: &str) -> Result<Option<u32>, StatusCode> {
    backend.query(|prices| prices.get(item).copied()).await
}

async fn read(
    State(backend): State<Arc<Backend>>,
    Path(item): Path<String>,
) -> Result<String, StatusCode> {
    let cents = price(&backend, &item).await?;
    Ok(cents.ok_or(StatusCode::NOT_FOUND)?.to_string())
}

async fn write(
    State(backend): State<Arc<Backend>>,
    Path(item): Path<String>,
    body: String,
) -> Result<StatusCode, StatusCode> {
    let cents = body.trim().parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    let update = backend.query(|prices| prices.insert(item.clone(), cents));
    update.await?;
    // Also disowns a read in flight, which may have seen the old price.
    price::invalidate(&item);
    Ok(StatusCode::NO_CONTENT)
}

async fn report() -> String {
    memo_runtime::report().to_string()
}

/// Sends one request, and prints the answer and how long it took.
async fn send(address: SocketAddr, request: &str, body: &str) -> io::Result<()> {
    let start = Instant::now();
    let mut stream = TcpStream::connect(address).await?;
    let length = body.len();
    let headers = format!("Host: {address}\r\nConnection: close\r\nContent-Length: {length}");
    let message = format!("{request} HTTP/1.1\r\n{headers}\r\n\r\n{body}");
    stream.write_all(message.as_bytes()).await?;

    let mut response = String::new();
    stream.read_to_string(&mut response).await?;
    let status = response.split(' ').nth(1).unwrap_or_default();
    let (_, answer) = response.split_once("\r\n\r\n").unwrap_or_default();
    println!("  {request} -> {status} in {:.1?}", start.elapsed());
    answer.lines().for_each(|line| println!("    {line}"));
    Ok(())
}

async fn tour(address: SocketAddr, backend: &Backend) -> io::Result<()> {
    println!("Only the first read waits for the back end");
    send(address, "PUT /prices/tea", "350").await?;
    send(address, "GET /prices/tea", "").await?;
    send(address, "GET /prices/tea", "").await?;

    println!("A write is seen at once");
    send(address, "PUT /prices/tea", "375").await?;
    send(address, "GET /prices/tea", "").await?;

    println!("With the back end down, an expired price is still served, and an unknown one fails");
    backend.down.store(true, Ordering::Relaxed);
    sleep(TTL).await;
    send(address, "GET /prices/tea", "").await?;
    send(address, "GET /prices/coffee", "").await?;

    println!("The report");
    send(address, "GET /report", "").await
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let backend = Arc::new(Backend::default());
    let routes = Router::new()
        .route("/prices/{item}", get(read).put(write))
        .route("/report", get(report))
        .with_state(Arc::clone(&backend));
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let address = listener.local_addr()?;
    println!("Listening on http://{address}");

    let server = tokio::spawn(axum::serve(listener, routes).into_future());
    if std::env::args().any(|argument| argument == "--serve") {
        server.await?
    } else {
        tour(address, &backend).await
    }
}
