//! The manual. This module has no code, and exists only in the documentation.
//!
//! Start with the [`recipes`], and look up each option in [`options`]. If a cache does not behave
//! as you expect, see [`troubleshooting`].
//!
//! Commands such as `cargo run --example` on these pages need a checkout of the repository.

memo_macros::__guide_pages! {
    guarantees,
    migrating,
    observability,
    options,
    performance,
    platforms,
    recipes,
    servers,
    stores,
    tracking,
    troubleshooting,
}
