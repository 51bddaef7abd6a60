//! A shop's HTTP service, over a SQLite database and another team's slow service.
//!
//! `cargo run --example service --features axum` starts both on free loopback ports, sends a few
//! requests and exits. With `-- --serve` they stay up until Ctrl-C instead.
//!
//! | route | does |
//! |---|---|
//! | `GET /products/1,2,3` | lists products, with one query for those that are not cached |
//! | `PUT /products/1` | writes the product in the body, such as `tea 350`, and invalidates it |
//! | `GET /rates/EUR` | gives an exchange rate, which comes from the [`upstream`] |
//! | `GET /report` | counts the queries, and shows how each cache is doing |

mod database;
mod http;
mod rates;
mod tour;
mod upstream;

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::get;
use memo_runtime::memoize;

use crate::database::{Database, Product};
use crate::http::Server;

const MAX_IDS: usize = 1000;

#[derive(Clone)]
struct App {
    database: Database,
    upstream: SocketAddr,
}

/// Each id has its own entry, and so does one that has no row. Clients choose the ids, so `capacity`
/// bounds their number. Writes invalidate, so `ttl` is only for changes made behind our back.
#[memoize(batch = ids, ttl = "5m", jitter = "1m", capacity = 100_000, skip(database), handle)]
async fn products(database: &Database, ids: &[u32]) -> Result<BTreeMap<u32, Product>, StatusCode> {
    database.read(ids).await.map_err(internal)
}

fn internal(error: rusqlite::Error) -> StatusCode {
    eprintln!("database error: {error}");
    StatusCode::INTERNAL_SERVER_ERROR
}

async fn list(State(app): State<App>, Path(ids): Path<String>) -> Result<String, StatusCode> {
    let ids: Option<Vec<u32>> = ids.split(',').map(|id| id.parse().ok()).collect();
    let ids = ids.filter(|ids| ids.len() <= MAX_IDS).ok_or(StatusCode::BAD_REQUEST)?;
    let found = products(&app.database, &ids).await?;
    Ok(found.iter().map(|(id, Product { name, cents })| format!("{id} {name} {cents}\n")).collect())
}

async fn write(
    State(app): State<App>,
    Path(id): Path<u32>,
    body: String,
) -> Result<StatusCode, StatusCode> {
    let (name, cents) = body.trim().rsplit_once(' ').ok_or(StatusCode::BAD_REQUEST)?;
    let cents = cents.parse().map_err(|_| StatusCode::BAD_REQUEST)?;
    let product = Product { name: name.into(), cents };
    // In a task, so that a client that hangs up cannot come between the two steps.
    let written = tokio::spawn(async move {
        let written = app.database.write(id, product).await;
        // Also disowns a read in flight, which may have seen the old row.
        products::invalidate(id);
        written
    });
    written.await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?.map_err(internal)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn exchange(
    State(app): State<App>,
    Path(currency): Path<String>,
) -> Result<String, StatusCode> {
    if currency.len() != 3 || !currency.bytes().all(|letter| letter.is_ascii_uppercase()) {
        return Err(StatusCode::BAD_REQUEST);
    }
    match rates::rate(app.upstream, &currency).await {
        Ok(Some(rate)) => Ok(rate.to_string()),
        Ok(None) => Err(StatusCode::NOT_FOUND),
        Err(_) => Err(StatusCode::BAD_GATEWAY),
    }
}

async fn report(State(app): State<App>) -> String {
    let (queries, ids) = app.database.counts();
    format!("{queries} queries for {ids} ids\n{}", memo_runtime::report())
}

#[tokio::main]
async fn main() -> io::Result<()> {
    let database = Database::open(":memory:").map_err(io::Error::other)?;
    let upstream = Server::start(upstream::routes()).await?;
    let routes = Router::new()
        .route("/products/{ids}", get(list).put(write))
        .route("/rates/{currency}", get(exchange))
        .route("/report", get(report))
        .with_state(App { database, upstream: upstream.address });
    let shop = Server::start(routes).await?;
    println!(
        "The shop is at http://{}\nIts upstream is at http://{}",
        shop.address, upstream.address
    );

    if std::env::args().any(|argument| argument == "--serve") {
        tokio::signal::ctrl_c().await?;
    } else {
        tour::run(shop.address, upstream.address, rates::RATE_TTL).await?;
    }

    // Requests start background refreshes, so the requests end first.
    shop.stop().await?;
    if !memo_runtime::flush_async(Duration::from_secs(15)).await {
        eprintln!("Some refreshes have not finished");
    }
    println!("\nStopped with {} upstream requests in progress", upstream::in_progress());
    upstream.stop().await
}
