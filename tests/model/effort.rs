//! How much work the randomised tests do.

/// What to multiply the amount of work by: `MEMO_EFFORT`, or else 1.
pub fn effort() -> u64 {
    let Some(text) = std::env::var_os("MEMO_EFFORT") else { return 1 };
    let effort = text.to_str().and_then(|text| text.parse::<u64>().ok());
    effort.filter(|&effort| effort > 0).expect("MEMO_EFFORT is a whole number, 1 or more")
}
