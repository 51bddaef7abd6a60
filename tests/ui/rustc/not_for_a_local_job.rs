use memo_runtime::memoize;

struct Client;

#[memoize(ttl = 1, stale = 1, background_local = drop, skip(client))]
async fn borrowed(client: &Client) { let _ = client; }

fn main() {}
