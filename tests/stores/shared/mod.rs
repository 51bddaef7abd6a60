//! What the SQLite and Redis tests share: real processes, and the behaviour asked of every store.

pub mod option_scenarios;
pub mod released;
pub mod scenarios;
pub mod tags;

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::mpsc::{Receiver, channel};
use std::time::{Duration, Instant};
use std::{fs, thread};

pub const PROGRAM: &str = env!("CARGO_BIN_EXE_store-test-program");
/// Only a hang takes this long.
pub const HANG: Duration = Duration::from_secs(30);

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < HANG, "the condition never came true");
        thread::sleep(Duration::from_millis(10));
    }
}

fn unique() -> usize {
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    NEXT.fetch_add(1, SeqCst)
}

/// A new folder, removed on drop.
pub struct Folder(pub PathBuf);

impl Folder {
    pub fn new() -> Self {
        let name = format!("stores-{}-{}", std::process::id(), unique());
        let path = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        _ = fs::remove_dir_all(&path);
        fs::create_dir_all(&path).unwrap();
        Self(path)
    }

    pub fn file(&self, name: &str) -> String {
        self.0.join(name).to_str().unwrap().to_owned()
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        _ = fs::remove_dir_all(&self.0);
    }
}

/// A running `program.rs`. Dropping it is `kill -9`.
pub struct Process {
    child: Child,
    lines: Receiver<String>,
}

impl Process {
    pub fn start(store: &[String]) -> Self {
        Self::with(store, &[])
    }

    /// With the default time-out, for tests of outages.
    pub fn hasty(store: &[String]) -> Self {
        Self::with(store, &[("TIMEOUT_MS", "500")])
    }

    pub fn with(store: &[String], variables: &[(&str, &str)]) -> Self {
        Self::spawn(Command::new(PROGRAM).args(store).envs(variables.iter().copied()))
    }

    pub fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let output = BufReader::new(child.stdout.take().unwrap());
        let (sender, lines) = channel();
        thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        Self { child, lines }
    }

    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    #[track_caller]
    pub fn read(&mut self) -> String {
        self.lines.recv_timeout(HANG).expect("an answer from the process")
    }

    pub fn try_read(&mut self) -> Option<String> {
        self.lines.try_recv().ok()
    }

    #[track_caller]
    pub fn ask(&mut self, line: &str) -> String {
        self.send(line);
        self.read()
    }

    /// Asserts that `call` runs the body, and has that return `result`.
    #[track_caller]
    pub fn runs(&mut self, call: &str, result: &str) {
        assert_eq!(self.ask(call), "run");
        assert_eq!(self.ask(result), result);
    }

    /// Ends it as a program normally ends.
    pub fn exit(mut self) {
        self.send("exit");
        assert!(self.child.wait().unwrap().success());
    }

    pub fn errors(&mut self) -> u64 {
        self.ask("errors").parse().unwrap()
    }

    /// Asserts that calls are answered promptly without the store, and that this is counted.
    #[track_caller]
    pub fn does_without(&mut self) {
        let (before, start) = (self.errors(), Instant::now());
        self.runs(&format!("get without {}", unique()), "right");
        // Ten time-outs, for a loaded machine.
        assert!(start.elapsed() < Duration::from_secs(5));
        assert!(self.errors() > before);
    }

    /// Waits until a result of this process reaches another.
    #[track_caller]
    pub fn resumes(&mut self, store: &[String]) {
        eventually(|| {
            let key = format!("resumed {}", unique());
            self.runs(&format!("get {key}"), "right");
            Self::hasty(store).ask(&format!("peek {key}")) == "right"
        });
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// Runs an example, and returns what it printed.
pub fn example(name: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO"));
    command.args(["run", "--quiet", "--example", name]);
    command.args(["--features", if name == "fleet" { "redis" } else { "sqlite" }]);
    let output = command.arg("--").args(arguments).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}
