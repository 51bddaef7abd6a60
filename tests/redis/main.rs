//! The Redis store, against real servers: `cargo test --workspace --features redis --test redis`.

mod cluster;
mod faults;
mod proxy;
mod sentinel;
mod server;
#[path = "../stores/shared/mod.rs"]
mod shared;
mod single;
mod tags;
mod tls;
#[cfg(feature = "observability")]
mod warnings;
