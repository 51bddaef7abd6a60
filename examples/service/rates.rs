//! The shop's client for the [`upstream`](crate::upstream): exchange rates, and the token that they need.

use std::fmt;
use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Error, Result, anyhow, bail};
use memo_runtime::memoize;
use tokio::time::timeout;

use crate::http;

/// Short enough to watch. A real service might have a minute, and five seconds.
pub const RATE_TTL: Duration = Duration::from_secs(1);
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// Each request has its own time-out, because a background refresh has no caller to end it.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The upstream has closed the shop's account, so its rates may not be used any longer.
#[derive(Debug)]
struct AccountClosed;

impl fmt::Display for AccountClosed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the account is closed")
    }
}

impl std::error::Error for AccountClosed {}

/// Copies an error for the callers that waited. It keeps the one type that [`rate`] looks for.
fn copy(error: &Error) -> Error {
    if error.is::<AccountClosed>() { AccountClosed.into() } else { anyhow!("{error:#}") }
}

/// A caller passes the token that was refused, if one was. However many do so, they share one fetch.
#[memoize(
    key = (), ttl = "1h", valid_if = |token| Some(token.as_str()) != refused, clone_error = copy,
)]
async fn token(upstream: SocketAddr, refused: Option<&str>) -> Result<String> {
    match timeout(TIMEOUT, http::send(upstream, "POST", "/tokens", "")).await?? {
        (200, token) => Ok(token),
        (403, _) => Err(AccountClosed.into()),
        (status, _) => bail!("the upstream gave no token, but status {status}"),
    }
}

/// Only the first call for a currency waits. While the upstream is down, it gets one attempt for each
/// currency in each `RETRY_AFTER`, and callers get the last rate for up to an hour.
#[memoize(
    ttl = RATE_TTL, jitter = RATE_TTL / 10, stale = "1h", background = tokio::spawn,
    retry_after = RETRY_AFTER, capacity = 1000, skip(upstream),
    clone_error = copy, stale_if = |error| !error.is::<AccountClosed>(),
)]
pub async fn rate(upstream: SocketAddr, currency: &str) -> Result<Option<f64>> {
    let path = format!("/rates/{currency}");
    let first_token = token(upstream, None).await?;
    let mut response =
        timeout(TIMEOUT, http::get_with_token(upstream, &path, &first_token)).await??;
    if response.0 == 401 {
        let new_token = token(upstream, Some(&first_token)).await?;
        response = timeout(TIMEOUT, http::get_with_token(upstream, &path, &new_token)).await??;
    }
    match response {
        (200, rate) => Ok(Some(rate.parse().context("the rate is not a number")?)),
        (404, _) => Ok(None),
        (status, _) => bail!("the upstream gave no rate, but status {status}"),
    }
}
