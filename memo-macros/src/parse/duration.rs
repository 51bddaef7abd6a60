//! Durations as text: `"250ms"`, `"1.5s"`, `"1h 30m"`.

use std::time::Duration;

const SECOND: u128 = 1_000_000_000;
const UNITS: [(&str, u128); 8] = [
    ("ns", 1),
    ("us", 1_000),
    ("µs", 1_000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3_600 * SECOND),
    ("d", 86_400 * SECOND),
];
const TOO_LONG: &str = "this duration is too long; write `std::time::Duration::MAX` for no limit";

/// On failure, the problem and then the fix.
pub(super) fn parse(text: &str) -> Result<Duration, String> {
    let mut rest = text.trim();
    let mut nanos = 0_u128;
    loop {
        let (number, after) = split_while(rest, |c| c.is_ascii_digit() || c == '.' || c == '_');
        let (unit, after) = split_while(after.trim_start(), char::is_alphabetic);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, "0"));
        let (whole, fraction) = (whole.replace('_', ""), fraction.replace('_', ""));
        if whole.is_empty() || fraction.is_empty() || fraction.contains('.') {
            return Err(format!(
                "{text:?} is not a duration; write it like \"250ms\", \"90s\" or \"1h 30m\""
            ));
        }
        let Some(&(_, scale)) = UNITS.iter().find(|known| known.0 == unit) else {
            let problem = match unit {
                "" => format!("`{number}` has no unit"),
                _ => format!("`{unit}` is not a unit of time"),
            };
            return Err(format!("{problem}; use ns, us, ms, s, m, h or d"));
        };
        // From the last digit to the first, so that any number of them is rounded only once.
        let digits = fraction.bytes().rev().map(|digit| u128::from(digit - b'0'));
        let part = digits.fold(0, |part, digit| (part + digit * scale) / 10);
        let term = whole
            .parse::<u128>()
            .ok()
            .and_then(|whole| whole.checked_mul(scale)?.checked_add(part));
        nanos = term.and_then(|term| nanos.checked_add(term)).ok_or(TOO_LONG)?;
        rest = after.trim_start();
        if rest.is_empty() {
            let seconds = u64::try_from(nanos / SECOND).map_err(|_| TOO_LONG)?;
            return Ok(Duration::new(seconds, (nanos % SECOND) as u32));
        }
    }
}

fn split_while(text: &str, belongs: impl Fn(char) -> bool) -> (&str, &str) {
    text.split_at(text.find(|c| !belongs(c)).unwrap_or(text.len()))
}
