//! Runs this program under callgrind, and marks the part of the run that is counted.

use std::ffi::OsString;
use std::hint::black_box;
use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

use anyhow::{Context, Result, bail, ensure};

/// Runs `work`. Callgrind counts only the instructions that this thread executes in this function,
/// which it finds by name, so set-up and warm-up are left out.
#[inline(never)]
pub fn counted_region(work: &mut dyn FnMut()) {
    work();
    // Keeps the call above from becoming a jump, so that callgrind sees this function return.
    black_box(());
}

/// The outcome of [`run_self`].
pub struct CountedRun {
    /// The instructions that were executed inside [`counted_region`].
    pub instructions: u64,
    pub stdout: String,
}

/// The folder, beside the executable, that keeps the latest profile of each count.
pub fn profile_folder() -> Result<PathBuf> {
    Ok(env::current_exe()?.with_file_name("callgrind"))
}

/// Runs this program with `args` under callgrind, and keeps the profile as `profile_name`.
pub fn run_self(args: &[&str], profile_name: &str) -> Result<CountedRun> {
    let folder = profile_folder()?;
    fs::create_dir_all(&folder).with_context(|| format!("cannot create {}", folder.display()))?;
    let profile = folder.join(profile_name);
    let mut profile_option = OsString::from("--callgrind-out-file=");
    profile_option.push(&profile);

    let mut valgrind = Command::new("valgrind");
    valgrind.args(["--quiet", "--tool=callgrind", "--toggle-collect=*::counted_region"]);
    valgrind.arg(profile_option).arg(env::current_exe()?).args(args);
    let output = match valgrind.output() {
        Ok(output) => output,
        Err(error) if error.kind() == ErrorKind::NotFound => {
            bail!(
                "valgrind is not on the PATH; install it, for example with `apt install valgrind`"
            )
        }
        Err(error) => return Err(error).context("cannot start valgrind"),
    };
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "valgrind ended with {}: {}", output.status, errors.trim());

    let text = fs::read_to_string(&profile)
        .with_context(|| format!("cannot read {}", profile.display()))?;
    let total = text.lines().find_map(|line| line.strip_prefix("totals:"));
    let total = total.with_context(|| format!("{} has no total", profile.display()))?;
    let instructions = total.trim().parse()?;
    ensure!(instructions > 0, "callgrind did not find `counted_region`; do not strip the program");
    Ok(CountedRun { instructions, stdout: String::from_utf8(output.stdout)? })
}
