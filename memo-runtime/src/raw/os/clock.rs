//! Monotonic time in nanoseconds.
//!
//! [`precise`] is exact. [`coarse`] may lag behind by a tick of the kernel, but is several times
//! cheaper to read, which matters to every hit on an entry that expires. Only Linux has a coarse
//! clock here. On other targets both functions read the precise clock.

pub(crate) use system::{coarse, precise};

/// The clock's first reading. It is some decades after zero, so that a record which a store kept
/// from before the clock started still gets a positive time of birth.
const START: u64 = 1 << 60;

#[cfg(all(target_os = "linux", not(memo_portable)))]
mod system {
    use std::mem::MaybeUninit;

    /// Returns `None` if the kernel does not have `clock`.
    #[inline]
    fn read(clock: libc::clockid_t) -> Option<u64> {
        let mut time = MaybeUninit::<libc::timespec>::uninit();
        // SAFETY: The pointer is valid for writing one `timespec`.
        if unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) } != 0 {
            return None;
        }
        // SAFETY: The call succeeded, so it has initialised these two fields.
        let (seconds, nanos) = unsafe { ((*time.as_ptr()).tv_sec, (*time.as_ptr()).tv_nsec) };
        Some(super::START + seconds as u64 * 1_000_000_000 + nanos as u64)
    }

    #[inline]
    pub(crate) fn precise() -> u64 {
        read(libc::CLOCK_MONOTONIC).expect("the kernel has a monotonic clock")
    }

    /// The precise clock as of the kernel's last tick.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(crate) fn coarse() -> u64 {
        read(libc::CLOCK_MONOTONIC_COARSE).unwrap_or_else(precise)
    }
}

#[cfg(not(all(target_os = "linux", not(memo_portable))))]
mod system {
    #[cfg(not(all(target_family = "wasm", target_os = "unknown", feature = "js")))]
    use std::time::Instant;

    use once_cell::sync::Lazy;
    #[cfg(all(target_family = "wasm", target_os = "unknown", feature = "js"))]
    use web_time::Instant;

    use crate::platform::HAS_CLOCK;

    /// On a target without a clock this is always zero, and a cache with an expiry is refused.
    #[inline]
    pub(crate) fn precise() -> u64 {
        static ORIGIN: Lazy<Instant> = Lazy::new(Instant::now);
        if HAS_CLOCK { super::START + ORIGIN.elapsed().as_nanos() as u64 } else { 0 }
    }

    pub(crate) use precise as coarse;
}
