//! A few requests that show what the caches do.

use std::io;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use crate::http;

/// Sends one request, and prints the answer and how long it took.
async fn show(to: SocketAddr, method: &str, path: &str, body: &str) -> io::Result<()> {
    let start = Instant::now();
    let (status, answer) = http::send(to, method, path, body).await?;
    println!("  {method} {path} -> {status} in {:.1?}", start.elapsed());
    answer.lines().for_each(|line| println!("    {line}"));
    Ok(())
}

pub async fn run(shop: SocketAddr, upstream: SocketAddr, ttl: Duration) -> io::Result<()> {
    println!("\nLists that overlap share their rows, and a write is seen at once");
    show(shop, "GET", "/products/1,2", "").await?;
    show(shop, "PUT", "/products/2", "coffee 450").await?;
    show(shop, "GET", "/products/1,2,3", "").await?;

    println!(
        "\nOnly the first call waits for a rate. An expired one is refreshed behind its caller"
    );
    show(shop, "GET", "/rates/EUR", "").await?;
    sleep(ttl).await;
    show(shop, "GET", "/rates/EUR", "").await?;
    sleep(ttl / 2).await;
    show(shop, "GET", "/rates/EUR", "").await?;

    println!("\nThree requests that are refused with the same token fetch one new token");
    show(upstream, "DELETE", "/tokens", "").await?;
    let ask = |path| http::send(shop, "GET", path, "");
    tokio::try_join!(ask("/rates/CHF"), ask("/rates/JPY"), ask("/rates/SEK"))?;
    show(upstream, "GET", "/tokens", "").await?;

    println!(
        "\nWith the upstream off, a known rate is still served, and an unknown one fails fast"
    );
    show(upstream, "PUT", "/power", "off").await?;
    sleep(ttl).await;
    for path in ["/rates/EUR", "/rates/GBP", "/rates/GBP"] {
        show(shop, "GET", path, "").await?;
    }

    println!("\nA hundred more calls are not a hundred more attempts");
    show(upstream, "GET", "/attempts", "").await?;
    for path in ["/rates/EUR", "/rates/GBP"].repeat(50) {
        http::send(shop, "GET", path, "").await?;
    }
    show(upstream, "GET", "/attempts", "").await?;

    println!("\nThe report");
    show(shop, "GET", "/report", "").await
}
