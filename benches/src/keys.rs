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

/// Chooses among ranks by Zipf's law with exponent 1: the chance of rank `r` is in proportion to
/// `1 / (r + 1)`.
///
/// The ranks are cut into bands of equal chance, and the choice within a band is even. So the table
/// takes only 4 KiB of the processor's caches, and each rank's chance is right to about 1%.
///
/// ```
/// let zipf = memo_benches::keys::Zipf::new(100_000);
/// let ranks: Vec<usize> = (0..100_000).map(|number| zipf.pick(number)).collect();
/// let below = |end| ranks.iter().filter(|&&rank| rank < end).count();
/// // The exact shares are 8.3% and 81.0%.
/// assert!(below(1).abs_diff(8_270) < 300 && below(10_000).abs_diff(80_950) < 500);
/// assert_eq!(below(100_000), ranks.len());
/// ```
pub struct Zipf {
    /// Where each band starts, and where the last one ends, in units of `1 / STEPS` of a rank.
    bounds: [u32; Self::BANDS + 1],
}

impl Zipf {
    const BANDS: usize = 1024;
    const STEPS: u32 = 4096;

    /// Prepares to choose among `count` ranks, which must be fewer than 2²⁰.
    pub fn new(count: u32) -> Self {
        let weight = |rank: u32| 1.0 / f64::from(rank + 1);
        let total: f64 = (0..count).map(weight).sum();
        let mut bounds = [count * Self::STEPS; Self::BANDS + 1];
        let (mut rank, mut weight_before) = (0, 0.0);
        for (band, bound) in bounds[..Self::BANDS].iter_mut().enumerate() {
            let start = total * band as f64 / Self::BANDS as f64;
            while weight_before + weight(rank) <= start {
                weight_before += weight(rank);
                rank += 1;
            }
            let fraction = (start - weight_before) / weight(rank);
            *bound = ((f64::from(rank) + fraction) * f64::from(Self::STEPS)) as u32;
        }
        Self { bounds }
    }

    /// The rank that call `number` asks for.
    #[inline]
    pub fn pick(&self, number: u64) -> usize {
        let band = pick(number, Self::BANDS);
        let (start, end) = (self.bounds[band], self.bounds[band + 1]);
        // These bits lie below those that chose the band.
        let fraction = u64::from((scatter(number) >> 22) as u32);
        let offset = (fraction * u64::from(end - start)) >> 32;
        ((start + offset as u32) / Self::STEPS) as usize
    }
}
