//! What needs the system's clock or a thread.

use std::pin::pin;
use std::time::Duration;

use futures::FutureExt;
use memo_runtime::{Cache, Policy, memoize};
use wasm_bindgen::prelude::wasm_bindgen;

use crate::clockless::pause;

#[cfg(feature = "js")]
#[memoize(ttl = "300ms", sweep = "10ms")]
#[wasm_bindgen]
pub fn expiring() -> u32 {
    crate::run!()
}

/// Makes a call on a cache that has the named setting.
#[wasm_bindgen]
pub fn built_with(setting: &str) -> u32 {
    let (builder, hour) = (Cache::<u8, u32>::builder(), Duration::from_secs(3600));
    let builder = match setting {
        "ttl" => builder.ttl(hour),
        "idle" => builder.idle(hour),
        "expires" => builder.expires(move |_| hour),
        "sweep" => builder.sweep(hour),
        "cost" => builder.capacity(1).policy(Policy::Cost),
        _ => panic!("no setting is called {setting}"),
    };
    builder.build().get_or_insert_with(&0, || 7)
}

#[wasm_bindgen]
pub fn with_a_late_ttl() -> u32 {
    #[memoize(handle)]
    fn f() -> u32 {
        7
    }
    f::cache().set_ttl(Duration::from_secs(3600));
    f()
}

#[wasm_bindgen]
pub fn wait_in_a_task() {
    let cache = Cache::<u8, ()>::builder().wait(Duration::from_secs(1)).build();
    let mut running = pin!(cache.get_or_insert_with_async(&0, pause));
    running.as_mut().now_or_never();
    cache.get_or_insert_with_async(&0, pause).now_or_never();
}
