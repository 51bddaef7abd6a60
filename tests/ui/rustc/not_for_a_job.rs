use memo_runtime::memoize;

struct Client;

#[memoize(ttl = 1, stale = 1, background = std::thread::spawn, skip(client))]
fn borrowed(client: &Client) { let _ = client; }

#[memoize(retry_after = 1)]
fn unrepeatable() -> std::io::Result<()> { Ok(()) }

fn main() {}
