//! The `each_file` example, as a process. Its program is `sh`, so each input file is a script.

use std::fs;
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use memo_runtime::FileStamp;
use support::eventually;

use crate::build::{example, scratch, stdout_of};

/// Counts its runs, waits while the file `hold` exists, and prints a word and the number of its run.
const SCRIPT: &str = "echo >> runs; run=$(wc -l < runs); turns=0
while [ -e hold ] && [ $turns -lt 600 ]; do sleep 0.05; turns=$((turns + 1)); done
echo WORD $run";

/// A working folder with the input file `script`.
struct Project(PathBuf);

impl Project {
    fn new(name: &str) -> Self {
        let folder = scratch(&format!("each-file-{name}"));
        let _ = fs::remove_dir_all(&folder);
        fs::create_dir(&folder).unwrap();
        let project = Self(folder);
        project.write_script("old");
        project
    }

    /// Replaces the input file, and waits until its stamp has settled.
    fn write_script(&self, word: &str) {
        let path = self.0.join("script");
        fs::write(&path, SCRIPT.replace("WORD", word)).unwrap();
        eventually(|| FileStamp::of(&path) == FileStamp::of(&path));
    }

    fn tool(&self, cache_folder: &str, max_age: &str) -> Command {
        let mut command = example("each_file");
        command.current_dir(&self.0).args([cache_folder, max_age, "sh", "script"]);
        command
    }

    /// Runs the tool to its end, and returns what it printed.
    #[track_caller]
    fn run(&self, cache_folder: &str, max_age: &str) -> String {
        let output = self.tool(cache_folder, max_age).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&output.stderr), "");
        stdout_of(output).trim().into()
    }

    fn runs(&self) -> usize {
        fs::read(self.0.join("runs")).map_or(0, |lines| lines.len())
    }

    /// Starts the tool, and returns once the script is running. The script waits for `release`.
    fn start_and_hold(&self, max_age: &str) -> Child {
        fs::write(self.0.join("hold"), "").unwrap();
        let runs = self.runs();
        let child = self.tool("cache", max_age).stdout(Stdio::piped()).spawn().unwrap();
        eventually(|| self.runs() > runs);
        child
    }

    fn release(&self) {
        fs::remove_file(self.0.join("hold")).unwrap();
    }

    fn kill(&self, mut child: Child) {
        child.kill().unwrap();
        assert!(!child.wait().unwrap().success());
        self.release();
    }
}

fn first_line(child: &mut Child) -> String {
    BufReader::new(child.stdout.as_mut().unwrap()).lines().next().unwrap().unwrap()
}

#[test]
fn a_result_is_kept_in_its_folder_until_the_file_changes() {
    let project = Project::new("follows");
    let run = |cache_folder| project.run(cache_folder, "1h");
    assert_eq!(["a", "a", "b", "a"].map(run), ["old 1", "old 1", "old 2", "old 1"]);
    project.write_script("new");
    assert_eq!(["a", "a"].map(run), ["new 3", "new 3"]);
}

#[test]
fn an_old_result_is_printed_at_once_and_the_tool_exits_after_the_refresh() {
    let project = Project::new("refreshes");
    assert_eq!(project.run("cache", "1ms"), "old 1");
    let mut child = project.start_and_hold("1h");
    assert_eq!(first_line(&mut child), "old 1");
    assert!(child.try_wait().unwrap().is_none());
    project.release();
    assert!(child.wait().unwrap().success());
    assert_eq!((project.run("cache", "1h"), project.runs()), ("old 2".into(), 2));
}

#[test]
fn a_tool_that_is_killed_in_a_run_leaves_no_result_and_a_cache_that_works() {
    let project = Project::new("killed");
    project.kill(project.start_and_hold("1h"));
    assert_eq!([(); 2].map(|()| project.run("cache", "1h")), ["old 2", "old 2"]);
}

#[test]
fn a_tool_that_is_killed_in_a_refresh_leaves_the_old_result_for_a_later_refresh() {
    let project = Project::new("killed-refreshing");
    assert_eq!(project.run("cache", "1ms"), "old 1");
    project.kill(project.start_and_hold("1h"));
    // No refresh can start until the dead process's lease has lapsed.
    eventually(|| {
        let printed = project.run("cache", "1h");
        assert!(printed == "old 1" || printed == "old 3", "{printed}");
        printed == "old 3"
    });
    assert_eq!(project.runs(), 3);
}

#[test]
fn bad_arguments_and_a_failing_program_are_reported() {
    let project = Project::new("mistakes");
    let complaint = |command: &mut Command| {
        let output = command.output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(complaint(&mut example("each_file")).starts_with("usage:"));
    assert!(complaint(&mut project.tool("cache", "soon")).starts_with("MAX_AGE is"));
    assert!(complaint(project.tool("cache", "1h").arg("missing")).starts_with("sh missing:"));
}
