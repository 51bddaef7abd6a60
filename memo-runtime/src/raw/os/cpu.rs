//! Two processor instructions that safe Rust does not offer.
//!
//! A miss prefetches the cache lines that it is about to write, and a shard's index compares
//! sixteen bytes at once. Both use x86-64 instructions, and have fallbacks for other processors.

/// Asks the processor for the cache line at which `item` begins, in order to write to it.
#[inline]
pub(crate) fn prefetch<T: ?Sized>(_item: &T) {
    #[cfg(all(target_arch = "x86_64", not(any(miri, memo_portable))))]
    // SAFETY: A prefetch is only a hint. It changes no memory and cannot fault.
    unsafe {
        let item = std::ptr::from_ref(_item).cast::<u8>();
        std::arch::asm!("prefetchw [{}]", in(reg) item, options(nostack, preserves_flags, readonly));
    }
}

/// Returns a mask in which bit `i` is set if `bytes[i]` equals `wanted`.
#[cfg(all(target_arch = "x86_64", target_feature = "sse2", not(memo_portable)))]
#[inline]
pub(crate) fn matching_bytes(bytes: &[u8; 16], wanted: u8) -> u32 {
    use std::arch::x86_64::{_mm_cmpeq_epi8, _mm_loadu_si128, _mm_movemask_epi8, _mm_set1_epi8};
    // SAFETY: The `cfg` above ensures that the target has SSE2. The load reads exactly the sixteen
    // bytes of `bytes`, and needs no alignment.
    unsafe {
        let bytes = _mm_loadu_si128(bytes.as_ptr().cast());
        _mm_movemask_epi8(_mm_cmpeq_epi8(bytes, _mm_set1_epi8(wanted as i8))) as u32
    }
}

/// Returns a mask in which bit `i` is set if `bytes[i]` equals `wanted`. This fallback compares
/// eight bytes at a time with integer arithmetic.
#[cfg(not(all(target_arch = "x86_64", target_feature = "sse2", not(memo_portable))))]
#[inline]
pub(crate) fn matching_bytes(bytes: &[u8; 16], wanted: u8) -> u32 {
    const LOW_SEVEN_BITS: u64 = u64::from_ne_bytes([0x7F; 8]);
    let match_eight = |word: u64| {
        let difference = word ^ u64::from_ne_bytes([wanted; 8]);
        // The top bit of a byte is set here only if that byte of `difference` is zero.
        let zeros =
            !(((difference & LOW_SEVEN_BITS) + LOW_SEVEN_BITS) | difference | LOW_SEVEN_BITS);
        // The multiplication gathers the top bit of each byte into the top byte.
        (zeros.wrapping_mul(0x0002_0408_1020_4081) >> 56) as u32
    };
    let both = u128::from_le_bytes(*bytes);
    match_eight(both as u64) | match_eight((both >> 64) as u64) << 8
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_equal_byte_is_found_and_no_other() {
        let bytes = [0, 1, 0, 0x80, 0x7F, 0xFF, 0, 1, 0x81, 0, 0xFE, 0xFF, 1, 0x80, 2, 0];
        for wanted in 0..=u8::MAX {
            let expected = (0..16).filter(|&at| bytes[at] == wanted).map(|at| 1 << at).sum();
            assert_eq!(super::matching_bytes(&bytes, wanted), expected, "{wanted}");
        }
    }
}
