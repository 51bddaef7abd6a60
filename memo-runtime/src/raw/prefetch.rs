//! Hints that fetch cache lines side by side, where the code that needs them would ask in turn.

/// The bytes in a cache line.
pub(super) const LINE: usize = 64;

/// Asks for the line at `address`, to write to it. Any address will do.
#[inline(always)]
pub(crate) fn prefetch<T>(address: *const T) {
    #[cfg(all(target_arch = "x86_64", not(any(memo_portable, miri))))]
    // SAFETY: it changes nothing, and never faults.
    unsafe {
        std::arch::asm!("prefetchw [{}]", in(reg) address.addr(), options(nomem, nostack, preserves_flags));
    }
    let _ = address;
}
