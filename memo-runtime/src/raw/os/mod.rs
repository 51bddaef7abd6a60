//! Services of the processor and the operating system that the standard library does not offer.
//!
//! Each service has a fallback in safe Rust for other targets. `--cfg memo_portable` selects the
//! fallbacks for the clock and the instructions on any target, so that they can be tested.

pub(crate) mod clock;
pub(super) mod cpu;
#[cfg(feature = "sqlite-system")]
pub(crate) mod file_lock;
pub(crate) mod process;
