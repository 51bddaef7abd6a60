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
        ("- --capacity 1 --ttl soon", "--ttl needs"),
        ("- --capacity 1 --threads 0", "--threads needs"),
        ("- --capacity 1 --size 2", "--size"),
        ("- --capacity 1 second.txt", "second.txt"),
    ] {
        refuses(&arguments.split(' ').collect::<Vec<_>>(), b"a\n", reason);
    }
}
