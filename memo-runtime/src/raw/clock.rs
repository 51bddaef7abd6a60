//! Monotonic time in nanoseconds, precise or cheap.

pub(crate) use system::{coarse, precise};

/// Where the clock starts: some decades in, so that it can date a store's record from before then.
const START: u64 = 1 << 60;

#[cfg(all(target_os = "linux", not(memo_portable)))]
mod system {
    use std::mem::MaybeUninit;

    #[inline]
    fn read(clock: libc::clockid_t) -> Option<u64> {
        let mut time = MaybeUninit::<libc::timespec>::uninit();
        // SAFETY: the pointer is valid for a `timespec`.
        if unsafe { libc::clock_gettime(clock, time.as_mut_ptr()) } != 0 {
            return None;
        }
        // SAFETY: the call has set these two fields.
        let (seconds, nanos) = unsafe { ((*time.as_ptr()).tv_sec, (*time.as_ptr()).tv_nsec) };
        Some(super::START + seconds as u64 * 1_000_000_000 + nanos as u64)
    }

    #[inline]
    pub(crate) fn precise() -> u64 {
        read(libc::CLOCK_MONOTONIC).expect("the kernel has a monotonic clock")
    }

    /// The precise clock as of the kernel's last tick.
    #[inline]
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

    /// Without a clock, time stands still. A cache that needs it to pass is refused.
    #[inline]
    pub(crate) fn precise() -> u64 {
        static ORIGIN: Lazy<Instant> = Lazy::new(Instant::now);
        if HAS_CLOCK { super::START + ORIGIN.elapsed().as_nanos() as u64 } else { 0 }
    }

    pub(crate) use precise as coarse;
}
