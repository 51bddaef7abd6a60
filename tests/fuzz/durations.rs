//! A duration in text means exactly what it says, or gives one error.

use std::time::Duration;

use fastrand::Rng;
use quote::quote;

use crate::parse::{Opt, Options, Value};
use crate::{fuzz, mutate, pick};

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

fn parse(text: &str) -> Result<Duration, String> {
    let (options, errors) = Options::parse(quote!(ttl = #text));
    match (options.get(Opt::Ttl).map(|setting| &setting.value), &errors[..]) {
        (Some(Value::Duration(duration)), []) => Ok(*duration),
        (None, [error]) => Err(error.to_string()),
        _ => panic!("neither a duration nor one error"),
    }
}

/// A text, and its nanoseconds, which are worked out apart from the parser.
fn well_formed(rng: &mut Rng) -> (String, u128) {
    let (mut text, mut nanos) = (String::new(), 0);
    for _ in 0..rng.u8(1..4) {
        let (unit, scale) = pick(rng, &UNITS);
        let (whole, places) = (rng.u128(..) >> rng.u32(60..128), rng.u32(..20).saturating_sub(7));
        let fraction = rng.u128(..10_u128.pow(places));
        nanos += whole * scale + fraction * scale / 10_u128.pow(places);
        text += &format!("{}{whole}", pick(rng, &["", " ", "  ", "0"]));
        if places != 0 {
            text += &format!(".{fraction:0>0$}", places as usize);
        }
        text += &format!("{}{unit}", pick(rng, &["", "", " ", "_"]));
    }
    (text, nanos)
}

#[test]
fn a_well_formed_duration_is_exact_or_too_long() {
    fuzz(10_000, well_formed, |(text, nanos)| match parse(text) {
        Ok(duration) => assert_eq!(duration.as_nanos(), *nanos),
        Err(error) => assert!(*nanos > Duration::MAX.as_nanos() && error.contains("too long")),
    });
}

#[test]
fn a_damaged_duration_is_refused_or_read_as_another_parser_reads_it() {
    let alphabet: Vec<char> = "0019.._ -+eEsmhdnuµμ,:\0\n\u{a0}٣Ｓ\u{10ffff}".chars().collect();
    let input = |rng: &mut Rng| {
        let mut text: Vec<char> = well_formed(rng).0.chars().collect();
        mutate(rng, &mut text, &alphabet);
        String::from_iter(text)
    };
    let (mut compared, mut refused) = (0, 0);
    fuzz(20_000, input, |text| match parse(text) {
        Ok(ours) => {
            assert!(text.trim_start().starts_with(|c: char| c.is_ascii_digit() || c == '_'));
            assert!(!text.contains(['-', '+', 'e', ',', ':', '\0']));
            // The two round fractions differently.
            if let (false, Ok(theirs)) = (text.contains('.'), humantime::parse_duration(text)) {
                assert_eq!(ours, theirs);
                compared += 1;
            }
        }
        Err(error) => {
            assert!(error.contains("; ") && !error.contains('\n'), "{error:?}");
            refused += 1;
        }
    });
    assert!(compared > 100 && refused > 100, "{compared} compared and {refused} refused");
}
