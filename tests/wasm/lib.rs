//! The functions that `test.cjs` calls. A panic becomes a JavaScript error with its message.

#![cfg(target_family = "wasm")]

mod clockless;
#[cfg(feature = "refused")]
mod refused;
mod timed;

use wasm_bindgen::{prelude::wasm_bindgen, throw_str};

#[wasm_bindgen(start)]
fn start() {
    std::panic::set_hook(Box::new(|panic| throw_str(&panic.to_string())));
}

/// How many times this place in the code has been reached, this time included.
macro_rules! run {
    () => {{
        static RUNS: std::sync::atomic::AtomicU32 = std::sync::atomic::AtomicU32::new(1);
        RUNS.fetch_add(1, std::sync::atomic::Ordering::Relaxed)
    }};
}
use run;
