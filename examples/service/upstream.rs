//! Stands for another team's service, which is slow and can be switched off.
//!
//! | route | does |
//! |---|---|
//! | `GET /rates/EUR` | gives a rate, a little higher each time |
//! | `PUT /power` | takes `on` or `off` |
//! | `GET /attempts` | counts the requests for rates |

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use axum::Router;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::{get, put};

#[derive(Default)]
struct Upstream {
    off: AtomicBool,
    attempts: AtomicU32,
}

async fn rate(
    State(upstream): State<Arc<Upstream>>,
    Path(currency): Path<String>,
) -> Result<String, StatusCode> {
    let (off, earlier) = (upstream.off.load(SeqCst), upstream.attempts.fetch_add(1, SeqCst));
    tokio::time::sleep(Duration::from_millis(100)).await;
    let thousandths = match currency.as_str() {
        _ if off => return Err(StatusCode::SERVICE_UNAVAILABLE),
        "EUR" => 900,
        "GBP" => 780,
        _ => return Err(StatusCode::NOT_FOUND),
    };
    Ok((f64::from(thousandths + earlier) / 1000.0).to_string())
}

async fn power(State(upstream): State<Arc<Upstream>>, body: String) -> StatusCode {
    match body.trim() {
        word @ ("on" | "off") => upstream.off.store(word == "off", SeqCst),
        _ => return StatusCode::BAD_REQUEST,
    }
    StatusCode::NO_CONTENT
}

async fn attempts(State(upstream): State<Arc<Upstream>>) -> String {
    upstream.attempts.load(SeqCst).to_string()
}

pub fn routes() -> Router {
    Router::new()
        .route("/rates/{currency}", get(rate))
        .route("/power", put(power))
        .route("/attempts", get(attempts))
        .with_state(Arc::default())
}
