//! Turns the number of a call into a key that looks random, and is the same in every process.

/// Scatters numbers over all of `u64`. No two numbers give the same result.
///
/// ```
/// use memo_benches::keys::scatter;
///
/// assert!(scatter(1).abs_diff(scatter(2)) > 1 << 32);
/// ```
#[inline]
pub fn scatter(number: u64) -> u64 {
    let mixed = number.wrapping_mul(0x9e37_79b9_7f4a_7c15);
    (mixed ^ (mixed >> 32)).wrapping_mul(0xd6e8_feb8_6659_fd93)
}

/// Chooses evenly among the numbers below `count`, which must be less than 2³².
///
/// ```
/// assert!((0..100).all(|number| memo_benches::keys::pick(number, 6) < 6));
/// ```
#[inline]
pub fn pick(number: u64, count: usize) -> usize {
    (((scatter(number) >> 32) * count as u64) >> 32) as usize
}
