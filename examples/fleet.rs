//! Four worker processes serve the same eight pages, and through Redis render each only once.
//!
//! `cargo run --example fleet --features redis -- redis://127.0.0.1:6379`

use std::error::Error;
use std::process::{self, Command};
use std::sync::LazyLock;
use std::time::Duration;
use std::{env, thread};

use memo_runtime::memoize;
use memo_runtime::store::Redis;

static URL: LazyLock<String> = LazyLock::new(|| env::args().nth(1).unwrap_or_default());
static FLEET: LazyLock<Redis> = LazyLock::new(|| Redis::new(&*URL).prefix("fleet-example:"));

#[memoize(store = FLEET, name = "render", ttl = "1m", handle)]
fn render(page: u32) -> String {
    println!("worker {} renders page {page}", process::id());
    thread::sleep(Duration::from_millis(200));
    format!("<h1>Page {page}</h1>")
}

fn work() {
    let id = process::id();
    let pages = (0..8).map(|n| render((id + n) % 8)).collect::<Vec<_>>().len();
    let stats = render::stats();
    println!(
        "worker {id} served {pages} pages: {} rendered, {} found, {} waited for",
        stats.misses, stats.hits, stats.waits
    );
}

fn lead() -> Result<(), Box<dyn Error>> {
    FLEET.check()?;
    render::clear()?;
    let mut worker = Command::new(env::current_exe()?);
    worker.args([&URL, "worker"]);
    for mut worker in (0..4).map(|_| worker.spawn()).collect::<Result<Vec<_>, _>>()? {
        worker.wait()?;
    }
    Ok(())
}

fn main() {
    if env::args().nth(2).is_some() {
        work();
    } else if let Err(error) = lead() {
        eprintln!("{error}\nusage: fleet REDIS_URL");
        process::exit(1);
    }
}
