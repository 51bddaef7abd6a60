//! The `replay` example, on good input and bad.

use std::io::Write;
use std::process::{Output, Stdio};

use crate::build::{example, scratch, stdout_of};

fn replay(arguments: &[&str], input: &[u8]) -> Output {
    let mut command = example("replay");
    command.args(arguments).stdin(Stdio::piped());
    command.stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = command.spawn().unwrap();
    // It may refuse its arguments and exit before it reads.
    let _ = child.stdin.take().unwrap().write_all(input);
    child.wait_with_output().unwrap()
}

#[track_caller]
fn reports(arguments: &[&str], input: &str, calls: u32, percent: &str) {
    let output = stdout_of(replay(arguments, input.as_bytes()));
    let expected = format!("calls: {calls}\nhit ratio: {percent}%\ntime per call: ");
    let time = output.strip_prefix(&expected).expect(&output);
    let nanos = time.strip_suffix(" ns\n").expect(&output);
    assert!(nanos.parse::<u64>().is_ok(), "{output}");
}

#[track_caller]
fn refuses(arguments: &[&str], input: &[u8], reason: &str) {
    let output = replay(arguments, input);
    let error = String::from_utf8(output.stderr).unwrap();
    assert_eq!(output.status.code(), Some(1), "{error}");
    assert_eq!((output.stdout.len(), error.lines().count()), (0, 1));
    assert!(error.contains(reason), "{error}");
}

#[test]
fn reads_a_file_or_standard_input() {
    let file = scratch("replay keys.txt");
    std::fs::write(&file, "a\nb\na\n").unwrap();
    reports(&[file.to_str().unwrap(), "--capacity", "2"], "", 3, "33.3");
    reports(&["--capacity=2", "-"], "a\nb\na", 3, "33.3");
}

#[test]
fn input_without_keys_gets_one_line_and_a_failure() {
    for input in ["", "\u{feff}", "\r\n \n"] {
        refuses(&["-", "--capacity", "2"], input.as_bytes(), "has no keys");
    }
}

#[test]
fn a_line_may_end_in_lf_crlf_or_cr() {
    for end in ["\n", "\r\n", "\r"] {
        let input: String = (0..1000).map(|n| format!("{}{end}", n % 250)).collect();
        reports(&["-", "--capacity", "250"], &input, 1000, "75.0");
        let broken = [input.as_bytes(), b"caf\xe9"].concat();
        refuses(&["-", "--capacity", "250"], &broken, "line 1001 is not UTF-8");
    }
}

#[test]
fn crlf_a_byte_order_mark_and_blank_lines_change_nothing() {
    let input = "\u{feff}é\r\n\r\n\nb\n \t\né\r";
    reports(&["-", "--capacity", "2"], input, 3, "33.3");
}

#[test]
fn capacity_and_ttl_take_effect() {
    let input = "a\nb\na\na\n";
    reports(&["-", "--capacity", "1"], input, 4, "25.0");
    reports(&["-", "--capacity", "0"], input, 4, "0.0");
    for (ttl, percent) in [("0", "0.0"), ("3600", "50.0"), ("1h 30m", "50.0")] {
        reports(&["-", "--capacity", "2", "--ttl", ttl], input, 4, percent);
    }
}

#[test]
fn threads_share_the_lines_and_the_cache() {
    let input: String = (0..5000).map(|n| format!("{}\n", n % 500)).collect();
    let arguments = ["-", "--capacity", "500", "--threads", "4"];
    reports(&arguments, &input, 5000, "90.0");
}

#[test]
fn unreadable_input_gets_one_line_and_a_failure() {
    let (missing, folder) = (scratch("no such file"), scratch(""));
    for path in [missing, folder] {
        let arguments = [path.to_str().unwrap(), "--capacity", "1"];
        refuses(&arguments, b"", "cannot read");
    }
    for threads in ["1", "3"] {
        let arguments = ["-", "--capacity", "1", "--threads", threads];
        refuses(&arguments, b"a\n\ncaf\xe9\n", "line 3 is not UTF-8");
    }
}

#[test]
fn a_bad_flag_gets_one_line_and_a_failure() {
    for (arguments, reason) in [
        ("--capacity 1", "FILE is missing"),
        ("-", "--capacity is missing"),
        ("- --capacity", "--capacity needs"),
        ("- --capacity -1", "--capacity needs"),
        ("- --capacity 99999999999999999999", "--capacity needs"),
        ("- --capacity 1,,2", "--capacity needs"),
        ("- --capacity 10,000", "--capacity needs"),
        ("- --capacity 1 --key 0", "--key needs"),
        ("- --capacity 1 --time first", "--time needs"),
        ("- --capacity 1 --ttl soon", "--ttl needs"),
        ("- --capacity 1 --threads 0", "--threads needs"),
        ("- --capacity 1 --size 2", "--size"),
        ("- --capacity 1 second.txt", "second.txt"),
    ] {
        refuses(&arguments.split(' ').collect::<Vec<_>>(), b"a\n", reason);
    }
}

/// What the program writes to standard error, given that it must succeed.
#[track_caller]
fn warnings(arguments: &str, input: &str) -> String {
    let output = replay(&words(arguments), input.as_bytes());
    let warnings = String::from_utf8(output.stderr).unwrap();
    assert!(output.status.success(), "{warnings}");
    warnings
}

fn words(arguments: &str) -> Vec<&str> {
    arguments.split(' ').collect()
}

#[test]
fn a_list_of_capacities_gets_a_row_for_each_from_one_reading() {
    let input: String = (0..1000).map(|n| format!("{}\n", n / 2 % 250)).collect();
    for threads in ["1", "3"] {
        let arguments = ["-", "--capacity", "250,0,1000", "--threads", threads];
        let output = stdout_of(replay(&arguments, input.as_bytes()));
        let rows: Vec<Vec<&str>> =
            output.lines().map(|line| line.split_whitespace().take(2).collect()).collect();
        assert_eq!(rows[..3], [["calls:", "1000"], ["capacity", "hit"], ["250", "75.0%"]]);
        assert_eq!((rows[3][0], &rows[4][..], rows.len()), ("0", &["1000", "75.0%"][..], 5));
    }
    let output = stdout_of(replay(&["-", "--capacity", "0,1"], input.as_bytes()));
    assert!(output.contains(" 0.0%") && output.contains(" 50.0%"), "{output}");
}

#[test]
fn columns_are_split_on_commas_semicolons_tabs_or_spaces() {
    for separator in [",", ", ", ";", "\t", " ", "   "] {
        let input = "1|a|x\n2|b|x\n3|a|x\n4|a|y\n".replace('|', separator);
        reports(&words("- --capacity 9 --key 2"), &input, 4, "50.0");
    }
}

#[test]
fn a_key_may_contain_the_other_separators() {
    for input in [
        "1\ta, b;c\n2\ta, b;d\n3\ta, b;c\n",
        "1;a,b\n2;a,c\n3;a,b\n",
        "1,a b\n2,a c\n3,a b\n",
        "1 /a?x=1,2\n2 /a?x=2,2\n3 /a?x=1,2\n",
    ] {
        reports(&words("- --capacity 9 --key 2 --time 1"), input, 3, "33.3");
    }
}

#[test]
fn quotes_protect_separators_and_are_no_part_of_the_key() {
    let input = "\"x,1\",\"a,\"\"b\"\"\"\n2,\"a,\"\"c\"\"\"\n3,\"a,\"\"b\"\"\"\n4,\"d\"\n5,d\n";
    reports(&words("- --capacity 9 --key 2"), input, 5, "40.0");
    reports(&words("- --capacity 9 --key 2"), "\"x y\" a\n\"x y\" b\nz a\n", 3, "33.3");
}

#[test]
fn a_header_row_is_skipped_and_a_first_call_is_not() {
    let with_time = words("- --capacity 9 --key 2 --time 1");
    reports(&with_time, "\u{feff}when,what\r\n1,a\r\n,\r\nwhen,what\r\n2,a\r\n", 2, "50.0");
    let without_time = words("- --capacity 9 --key 2");
    for input in ["when,what\n1,a\n2,a\n", "verb,URL\nget,a\nput,a\n", "get,a\nput,a\n"] {
        reports(&without_time, input, 2, "50.0");
    }
    reports(&words("- --capacity 9"), "key\n1\n1\n", 3, "33.3");
}

#[test]
fn expiry_follows_the_clock_of_the_log_in_each_form_of_time() {
    // The second call is just within 90 seconds of the first, and the third is not.
    for times in [
        ["0", "89", "90"],
        ["0e0", "8.95e+01", "9E1"],
        ["1760104536.25", "1760104626.249999999", "1760104626.25"],
        ["2025-12-31T23:59:00Z", "2026-01-01T00:00:29.9Z", "2026-01-01t00:00:30z"],
        ["2025-10-26T02:59:00+02:00", "2025-10-26T02:00:29+01:00", "2025-10-25T19:30:30-05:30"],
        ["2025-10-10 13:55:00", "2025-10-10 13:56:29.5", "2025-10-10 13:56:30"],
        ["10/Oct/2025:13:55:00", "10/Oct/2025:13:56:29", "10/Oct/2025:13:56:30"],
        [
            "[31/May/2025:23:59:00 +0000]",
            "[01/Jun/2025:02:00:29 +0200]",
            "[31/May/2025:17:00:30 -0700]",
        ],
    ] {
        for separator in [',', ' '] {
            let input = times.map(|time| format!("a{separator}{time}\n")).concat();
            reports(&words("- --capacity 9 --key 1 --time 2 --ttl 90s"), &input, 3, "33.3");
            reports(&words("- --capacity 9 --key 1 --time 2 --ttl 91s"), &input, 3, "66.7");
        }
    }
}

#[test]
fn a_decimal_comma_is_no_separator() {
    let arguments = words("- --capacity 9 --key 2 --time 1 --ttl 1");
    reports(&arguments, "0,5;a\n1,25;a\n1,5;a\n", 3, "33.3");
    refuses(&arguments, b"1,000;a\n2,000;a\n", "line 1: \"1,000\" is not a time");
}

#[test]
fn without_a_key_column_the_key_is_the_line_less_its_time() {
    let input = "2025-10-10 13:55:00,250 get a\n2025-10-10 13:55:01,500 put a\n\
        2025-10-10 13:55:02,750 get a\n";
    reports(&words("- --capacity 9 --time 1"), &input.replace(',', "."), 3, "33.3");
    reports(&words("- --capacity 9 --time 1 --key 4"), input, 3, "66.7");
}

#[test]
fn a_time_that_goes_backwards_leaves_the_clock_where_it_is() {
    // `b` is stored at 100 and not at 5, and the step from 5 to 109 counts as nine seconds.
    let input = "100,a\n5,b\n109,b\n109,a\n110,b\n";
    reports(&words("- --capacity 9 --key 2 --time 1 --ttl 10"), input, 5, "40.0");
}

#[test]
fn an_access_log_has_its_time_in_column_4_and_its_path_in_column_7() {
    for end in [&b""[..], b" \"-\" \"Mozilla/5.0 (X11; Linux, caf\xe9 \\\"x)\""] {
        let mut input = Vec::new();
        for (time, request) in [
            ("13:55:00 +0000", "GET /a,b;c"),
            ("15:55:10 +0200", "HEAD /a,b;c"),
            ("13:55:20 +0000", "GET /a,b;d"),
            ("13:55:30 +0000", "GET /a,b;c"),
            ("13:57:00 +0000", "GET /a,b;c"),
        ] {
            let start = format!("192.0.2.1 - - [10/Oct/2025:{time}] \"{request} HTTP/1.1\" 200 5");
            input.extend([start.as_bytes(), end, b"\n"].concat());
        }
        let arguments = |key| ["-", "--capacity=9", "--time=4", "--ttl=1m", "--key", key];
        for (key, ratio) in [("7", "hit ratio: 40.0%"), ("6", "hit ratio: 20.0%")] {
            let output = stdout_of(replay(&arguments(key), &input));
            assert!(output.contains(ratio), "{output}");
        }
        refuses(&arguments("5"), &input, "line 1: column 5 is the time zone");
    }
}

#[test]
fn keys_in_columns_need_not_be_utf_8() {
    let output = replay(&words("- --capacity 9 --key 2"), b"1,caf\xe9\n2,caf\xe8\n3,caf\xe9\n");
    assert!(stdout_of(output).contains("hit ratio: 33.3%"));
    refuses(&words("- --capacity 9 --key 2"), b"\xff\xfe1\0,\0a\0", "line 1 is not UTF-8");
}

#[test]
fn a_bad_line_gets_its_number_and_the_cause() {
    for good_lines in [2, 500] {
        for (line, cause) in [
            ("7", "there is no column 2; split on commas, it has 1"),
            ("7,", "column 2 has no key"),
            ("7,\"a", "the quote in column 2 is not closed"),
            ("noon,a", "\"noon\" is not a time"),
            ("2025-02-30T00:00:00Z,a", "\"2025-02-30T00:00:00Z\" is not a time"),
            ("1760104536000,a", "the time \"1760104536000\" is too large for seconds"),
        ] {
            let input = format!("time,key\n\n{}{line}\n", "1,a\n".repeat(good_lines));
            let reason = format!("line {}: {cause}", good_lines + 3);
            refuses(&words("- --capacity 9 --key 2 --time 1"), input.as_bytes(), &reason);
        }
    }
}

#[test]
fn a_result_that_may_mislead_comes_with_a_warning() {
    let log: String = (0..200).map(|n| format!("{n},page{}\n", n % 5)).collect();
    let reversed: String = log.lines().rev().map(|line| format!("{line}\n")).collect();
    for (arguments, input, warning) in [
        ("", &log, "--key: 1=\"99\" 2=\"page4\""),
        (" --key 2 --ttl 90s", &log, "without --time"),
        (" --key 2 --time 1 --ttl 90s --threads 2", &log, "--threads is ignored"),
        (" --key 2 --time 1 --ttl 90s", &reversed, "most times go backwards"),
    ] {
        let warnings = warnings(&format!("- --capacity 9{arguments}"), input);
        assert!(warnings.contains(warning) && warnings.lines().count() == 1, "{warnings}");
    }
    assert_eq!(warnings("- --capacity 9 --key 2 --time 1 --ttl 90s", &log), "");
    assert_eq!(warnings("- --capacity 9", &log.replace(',', "")), "");
    assert_eq!(warnings("- --capacity 9", &log.repeat(2)), "");
}
