//! A tool that runs a program on each of some files, and remembers what the program printed.
//!
//! `cargo run --example each_file --features sqlite -- target/each_file 1h sha256sum README.md`
//!
//! A result follows its file, so an edit runs the program again at once. The program may also depend
//! on things that the key cannot see. So a result that is older than MAX_AGE is printed without a
//! wait, and refreshed in the background for the next time.

use std::io::{self, Write};
use std::path::{self, Path, PathBuf};
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::time::Duration;
use std::{env, thread};

use memo_runtime::store::{Sqlite, StoredCache};
use memo_runtime::{Cache, FileStamp, flush, memoize};

const USAGE: &str = "usage: each_file CACHE_FOLDER MAX_AGE PROGRAM FILE...";
/// How long a result may still be printed after MAX_AGE.
const STALE: Duration = Duration::from_secs(7 * 24 * 3600);
/// How long the tool waits for its refreshes before it exits.
const EXIT_DELAY: Duration = Duration::from_secs(30);

/// What the programs printed, by program, file and state of that file.
type Outputs = StoredCache<(String, PathBuf, FileStamp), Vec<u8>>;

/// This could be a library's type: it has no `static`, and each instance has its own folder. It is
/// `Clone` because a background job needs its own copy of `self`.
#[derive(Clone)]
struct Runner {
    outputs: Arc<Outputs>,
}

impl Runner {
    fn new(cache_folder: &Path, max_age: Duration) -> Self {
        let store = Sqlite::new(cache_folder.join("cache.db"));
        let builder = Cache::builder().ttl(max_age).stale(STALE).capacity(1000);
        // Each release of the tool gets results of its own.
        let outputs = builder.build_stored(store, "outputs", env!("CARGO_PKG_VERSION"));
        Self { outputs: Arc::new(outputs) }
    }

    /// Returns what `program` prints for `file`. A failure is an `Err`, so it is not remembered.
    #[memoize(
        cache = self.outputs,
        key = (program, file, FileStamp::of(file)),
        background = thread::spawn
    )]
    fn output(&self, program: &str, file: &Path) -> io::Result<Vec<u8>> {
        let output = Command::new(program).arg(file).output()?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            return Err(io::Error::other(format!("{}: {}", output.status, complaint.trim())));
        }
        Ok(output.stdout)
    }

    fn print(&self, program: &str, file: &str) -> io::Result<()> {
        // With an absolute path, the key means the same in every working folder.
        let output = self.output(program, &path::absolute(file)?)?;
        let mut stdout = io::stdout();
        stdout.write_all(&output)?;
        stdout.flush()
    }
}

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [cache_folder, max_age, program, files @ ..] = &arguments[..] else {
        eprintln!("{USAGE}");
        return ExitCode::FAILURE;
    };
    let Ok(max_age) = humantime::parse_duration(max_age) else {
        eprintln!("MAX_AGE is a duration such as 90s or 1h\n{USAGE}");
        return ExitCode::FAILURE;
    };

    let runner = Runner::new(Path::new(cache_folder), max_age);
    let mut exit_code = ExitCode::SUCCESS;
    for file in files {
        if let Err(error) = runner.print(program, file) {
            eprintln!("{program} {file}: {error}");
            exit_code = ExitCode::FAILURE;
        }
    }

    // Returning from `main` would end the jobs before their results reach the store.
    if !flush(EXIT_DELAY) {
        eprintln!("some results were not refreshed");
    }
    if runner.outputs.stats().store_errors > 0 {
        eprintln!("the cache in {cache_folder} did not work, so some results were not kept");
    }
    exit_code
}
