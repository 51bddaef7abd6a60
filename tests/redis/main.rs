//! The Redis store, against real servers: `cargo test --workspace --features redis --test redis`.

mod cluster;
mod server;
#[path = "../stores/shared/mod.rs"]
mod shared;
mod single;
