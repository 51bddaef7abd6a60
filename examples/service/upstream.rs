//! Stands for another team's service. It is slow, needs a token, and can be switched off.
//!
//! | route | does |
//! |---|---|
//! | `GET /rates/EUR` | gives a rate, a little higher each time, or 401 without a valid token |
//! | `POST /tokens` | gives a new token, or 403 if the account is closed |
//! | `DELETE /tokens` | revokes every token |
//! | `DELETE /account` | revokes every token, and closes the account |
//! | `PUT /power` | takes `on` or `off` |
//! | `GET /attempts`, `GET /tokens` | count the requests for rates, and the tokens given out |

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::Path;
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{delete, get, put};

static IS_OFF: AtomicBool = AtomicBool::new(false);
static IS_ACCOUNT_CLOSED: AtomicBool = AtomicBool::new(false);
static ATTEMPTS: AtomicU32 = AtomicU32::new(0);
static IN_PROGRESS: AtomicU32 = AtomicU32::new(0);
/// A token is its number, counted from 1. Those up to `LAST_REVOKED` are revoked.
static TOKENS: AtomicU32 = AtomicU32::new(0);
static LAST_REVOKED: AtomicU32 = AtomicU32::new(0);

async fn work_slowly() {
    IN_PROGRESS.fetch_add(1, SeqCst);
    tokio::time::sleep(Duration::from_millis(100)).await;
    IN_PROGRESS.fetch_sub(1, SeqCst);
}

pub fn in_progress() -> u32 {
    IN_PROGRESS.load(SeqCst)
}

fn token_in(headers: &HeaderMap) -> Option<u32> {
    headers.get(AUTHORIZATION)?.to_str().ok()?.strip_prefix("Bearer ")?.parse().ok()
}

async fn rate(Path(currency): Path<String>, headers: HeaderMap) -> Result<String, StatusCode> {
    let is_off = IS_OFF.load(SeqCst);
    let earlier = ATTEMPTS.fetch_add(1, SeqCst);
    work_slowly().await;
    if is_off {
        return Err(StatusCode::SERVICE_UNAVAILABLE);
    }
    if token_in(&headers).is_none_or(|token| token <= LAST_REVOKED.load(SeqCst)) {
        return Err(StatusCode::UNAUTHORIZED);
    }
    let thousandths = match currency.as_str() {
        "EUR" => 900,
        "GBP" => 780,
        _ => return Err(StatusCode::NOT_FOUND),
    };
    Ok((f64::from(thousandths + earlier) / 1000.0).to_string())
}

async fn new_token() -> Result<String, StatusCode> {
    work_slowly().await;
    if IS_ACCOUNT_CLOSED.load(SeqCst) {
        return Err(StatusCode::FORBIDDEN);
    }
    Ok((TOKENS.fetch_add(1, SeqCst) + 1).to_string())
}

async fn revoke_tokens() -> StatusCode {
    LAST_REVOKED.store(TOKENS.load(SeqCst), SeqCst);
    StatusCode::NO_CONTENT
}

async fn close_account() -> StatusCode {
    IS_ACCOUNT_CLOSED.store(true, SeqCst);
    revoke_tokens().await
}

async fn power(body: String) -> StatusCode {
    match body.trim() {
        word @ ("on" | "off") => IS_OFF.store(word == "off", SeqCst),
        _ => return StatusCode::BAD_REQUEST,
    }
    StatusCode::NO_CONTENT
}

pub fn routes() -> Router {
    let count_tokens = get(async || TOKENS.load(SeqCst).to_string());
    Router::new()
        .route("/rates/{currency}", get(rate))
        .route("/tokens", count_tokens.post(new_token).delete(revoke_tokens))
        .route("/account", delete(close_account))
        .route("/power", put(power))
        .route("/attempts", get(async || ATTEMPTS.load(SeqCst).to_string()))
}
