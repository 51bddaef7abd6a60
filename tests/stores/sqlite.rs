//! The SQLite store, with real processes and damaged files.

use std::fs;
use std::sync::LazyLock;
use std::time::{Duration, SystemTime};

use memo_runtime::memoize;
use memo_runtime::store::{Sqlite, Store};
use rusqlite::Connection;
use rusqlite::config::DbConfig;

use crate::shared::{Folder, HANG, Process, eventually, example};
use crate::{scratch, scratch_path};

fn database() -> (Folder, [String; 1]) {
    let folder = Folder::new();
    let path = folder.file("new/folder/cache.db");
    (folder, [path])
}

fn select<T: rusqlite::types::FromSql>(path: impl AsRef<std::path::Path>, sql: &str) -> T {
    Connection::open(path).unwrap().query_row(sql, [], |row| row.get(0)).unwrap()
}

/// Begins a read, which keeps all later writes in the write-ahead log until it is dropped.
fn hold_snapshot(path: &str) -> Connection {
    let db = Connection::open(path).unwrap();
    db.set_db_config(DbConfig::SQLITE_DBCONFIG_NO_CKPT_ON_CLOSE, true).unwrap();
    db.execute_batch("BEGIN").unwrap();
    db.query_row("SELECT count(*) FROM memo_v1_records", [], |_| Ok(())).unwrap();
    db
}

/// Leaves `count` records of `fill` that are only in the write-ahead log, as a killed process does.
fn fill_and_kill(store: &[String], count: usize) {
    let mut process = Process::start(store);
    process.ask("fill 1");
    let snapshot = hold_snapshot(&store[0]);
    process.ask(&format!("fill {count}"));
    drop(process);
    drop(snapshot);
}

/// How many records a copy of the database file alone has.
fn records_in_a_copy(path: &str) -> u32 {
    let folder = Folder::new();
    fs::copy(path, folder.file("copy.db")).unwrap();
    let db = Connection::open(folder.file("copy.db")).unwrap();
    db.query_row("SELECT count(*) FROM memo_v1_records", [], |row| row.get(0)).unwrap_or(0)
}

/// A process that is bound by the permissions of files.
#[cfg(target_os = "linux")]
fn unprivileged(store: &[String]) -> Process {
    if fs::File::options().write(true).open(&store[0]).is_err() {
        return Process::start(store);
    }
    // Root may write to any file, unless it gives that power up.
    let powerless = ["--bounding-set=-dac_override", "--inh-caps=-dac_override"];
    let mut command = std::process::Command::new("setpriv");
    Process::spawn(command.args(powerless).arg(crate::shared::PROGRAM).args(store))
}

crate::scenarios!(database());

#[test]
fn a_hundred_kills_during_writes_leave_a_sound_file() {
    let (_folder, store) = database();
    for round in 0..100 {
        let mut writer = Process::start(&store);
        assert_eq!(writer.ask("churn 100"), "writing");
        std::thread::sleep(Duration::from_micros(round * 211));
    }
    let audit = Process::start(&store).ask("audit 100");
    assert!(audit.ends_with(" kept, 0 errors") && !audit.starts_with('0'), "{audit}");
    assert_eq!(select::<String>(&store[0], "PRAGMA integrity_check"), "ok");
    assert_eq!(select::<String>(&store[0], "PRAGMA journal_mode"), "wal");
}

#[test]
fn a_file_that_is_not_a_database_is_left_as_it_is() {
    for content in ["x", &"my notes\n".repeat(1000)] {
        let folder = Folder::new();
        let store = [folder.file("notes.txt")];
        fs::write(&store[0], content).unwrap();
        let error = Sqlite::new(&store[0]).check().unwrap_err().to_string();
        assert!(error.contains("notes.txt: the file is not a database"), "{error}");

        let mut process = Process::hasty(&store);
        process.does_without();
        assert!(process.ask("invalidate key").starts_with("error: "));
        assert_eq!(fs::read_to_string(&store[0]).unwrap(), content);
        assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 1);
        fs::remove_file(&store[0]).unwrap();
        process.resumes(&store);
    }
}

#[test]
fn a_file_overwritten_while_in_use_is_left_as_it_is() {
    let (_folder, store) = database();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    fs::write(&store[0], "now my notes").unwrap();
    process.does_without();
    Process::hasty(&store).does_without();
    assert_eq!(fs::read_to_string(&store[0]).unwrap(), "now my notes");
    fs::remove_file(&store[0]).unwrap();
    process.resumes(&store);
}

#[test]
fn a_deleted_file_is_made_again_and_memory_is_emptied() {
    let (folder, store) = database();
    let mut process = Process::start(&store);
    process.runs("get key", "old");
    fs::rename(folder.file("new"), folder.file("gone")).unwrap();
    eventually(|| process.ask("peek key") == "nothing");
    process.resumes(&store);
}

#[test]
fn a_truncated_file_gives_no_wrong_value() {
    let (_folder, store) = database();
    Process::start(&store).ask("fill 300");
    select::<i64>(&store[0], "PRAGMA wal_checkpoint(TRUNCATE)");
    let whole = fs::read(&store[0]).unwrap();
    for length in [whole.len() / 2, 4096, 50] {
        let folder = Folder::new();
        let store = [folder.file("cut.db")];
        fs::write(&store[0], &whole[..length]).unwrap();
        let mut process = Process::hasty(&store);
        assert_eq!(process.ask("fill 300"), "300");
        process.does_without();
        fs::remove_file(&store[0]).unwrap();
        process.resumes(&store);
    }
}

#[test]
fn a_file_truncated_while_in_use_gives_no_wrong_value() {
    for length in [100_000, 4096, 50, 0] {
        let (_folder, store) = database();
        let mut process = Process::hasty(&store);
        assert_eq!(process.ask("fill 200"), "200");
        let db = Connection::open(&store[0]).unwrap();
        db.execute_batch("PRAGMA wal_checkpoint(TRUNCATE)").unwrap();
        drop(db);
        fs::File::options().write(true).open(&store[0]).unwrap().set_len(length).unwrap();
        assert_eq!(process.ask("fill 200"), "200");
        assert_eq!(Process::hasty(&store).ask("fill 200"), "200");
        fs::remove_file(&store[0]).unwrap();
        process.resumes(&store);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn calls_do_without_a_file_that_is_read_only() {
    use std::os::unix::fs::PermissionsExt;

    let (_folder, store) = database();
    Process::start(&store).runs("get key", "kept");
    Process::start(&store).runs("get other", "kept");
    let chmod = |mode| fs::set_permissions(&store[0], fs::Permissions::from_mode(mode)).unwrap();
    chmod(0o444);
    let mut process = unprivileged(&store);
    assert_eq!(process.ask("get key"), "kept");
    process.does_without();
    assert_eq!(process.ask("peek other"), "kept");
    chmod(0o644);
    process.resumes(&store);
}

#[test]
#[cfg(target_os = "linux")]
fn a_lone_file_in_a_folder_that_is_read_only_serves_its_records() {
    use std::os::unix::fs::PermissionsExt;

    let (folder, store) = database();
    let mut writer = Process::start(&store);
    writer.runs("get key", "kept");
    writer.ask("fill 20");
    writer.exit();
    let (shipped, copy) = (folder.file("a 100% ?#"), [folder.file("a 100% ?#/copy.db")]);
    fs::create_dir(&shipped).unwrap();
    fs::copy(&store[0], &copy[0]).unwrap();
    // An empty log cannot be given a mark either.
    Connection::open(&copy[0]).unwrap().execute_batch("DELETE FROM memo_v1_log").unwrap();
    let chmod = |path, mode| fs::set_permissions(path, fs::Permissions::from_mode(mode)).unwrap();
    chmod(&copy[0], 0o444);
    chmod(&shipped, 0o555);

    let mut process = unprivileged(&copy);
    process.does_without();
    assert_eq!([process.ask("get key"), process.ask("audit 20")], ["kept", "20 kept, 0 errors"]);
    // Several polls of the log leave memory as it is.
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(process.ask("entries"), "2");
    assert_eq!(fs::read_dir(&shipped).unwrap().count(), 1);
    chmod(&shipped, 0o755);
    chmod(&copy[0], 0o644);
    process.resumes(&copy);
}

#[test]
fn a_copy_of_the_one_file_has_every_record() {
    let (folder, store) = database();
    let copied = || records_in_a_copy(&store[0]);
    let mut process = Process::start(&store);
    process.ask("fill 10");
    eventually(|| copied() == 10);
    process.ask("fill 20");
    process.exit();
    assert_eq!(copied(), 20);
    assert_eq!(fs::metadata(folder.file("new/folder/cache.db-wal")).unwrap().len(), 0);
}

#[test]
fn lowering_max_bytes_shrinks_a_file_unless_it_has_other_tables() {
    for ours in [true, false] {
        let (_folder, store) = database();
        let size = || fs::metadata(&store[0]).unwrap().len();
        let mut process = Process::start(&store);
        process.runs("newer key", "oldest");
        process.ask("fill 1000");
        process.exit();
        assert!(size() > 3_000_000);
        if !ours {
            Connection::open(&store[0])
                .unwrap()
                .execute_batch("CREATE TABLE users (name)")
                .unwrap();
        }

        let mut process = Process::with(&store, &[("MAX_BYTES", "500000")]);
        process.ask("peek key");
        eventually(|| !ours || size() < 550_000);
        process.exit();
        assert_eq!(size() < 550_000, ours);
        let has = |key| {
            select::<bool>(
                &store[0],
                &format!(
                    "SELECT count(*) FROM memo_v1_records WHERE CAST(key AS TEXT) LIKE '{key}'"
                ),
            )
        };
        assert_eq!([has("bulk:0:999L"), has("%/versions"), has("bulk:0:1L")], [true, true, !ours]);
    }
}

#[test]
fn a_database_in_memory_makes_no_file() {
    let folder = Folder::new();
    let mut command = std::process::Command::new(crate::shared::PROGRAM);
    let mut process = Process::spawn(command.arg(":memory:").current_dir(&folder.0));
    assert_eq!([process.ask("fill 30"), process.ask("audit 30")], ["30", "30 kept, 0 errors"]);
    assert_eq!([process.ask("empty"), process.ask("audit 30")], ["done", "0 kept, 0 errors"]);
    process.exit();
    assert_eq!(fs::read_dir(&folder.0).unwrap().count(), 0);
}

#[test]
fn a_result_whose_lease_was_removed_counts_as_an_error() {
    let (_folder, store) = database();
    let mut process = Process::start(&store);
    assert_eq!(process.ask("get key"), "run");
    Connection::open(&store[0]).unwrap().execute_batch("DELETE FROM memo_v1_leases").unwrap();
    assert_eq!([process.ask("lost"), process.ask("errors")], ["lost", "1"]);
}

#[test]
#[cfg(unix)]
fn a_fork_waits_for_a_long_write_and_leaves_the_child_no_lock() {
    let (_folder, store) = database();
    let mut process = Process::start(&store);
    process.runs("get first", "value");
    let db = Connection::open(&store[0]).unwrap();
    db.execute_batch("BEGIN IMMEDIATE").unwrap();
    assert_eq!(process.ask("abandon 1"), "abandoned");
    std::thread::sleep(Duration::from_millis(300));
    process.send("fork");
    // Longer than a fork waits for a thread that hangs.
    std::thread::sleep(Duration::from_millis(2500));
    db.execute_batch("COMMIT").unwrap();

    assert_eq!(process.read(), "child");
    process.runs("get key", "the child's");
    assert_eq!([process.ask("errors"), process.ask("exit")], ["0", "parent 0"]);
    assert_eq!(Process::start(&store).ask("peek key"), "the child's");
}

#[test]
fn calls_do_without_a_file_that_cannot_be_made() {
    let (folder, store) = database();
    fs::write(folder.file("new"), "a file where the folder should be").unwrap();
    assert!(Sqlite::new(&store[0]).check().is_err());
    assert!(Sqlite::new(&folder.0).check().is_err());
    let mut process = Process::hasty(&store);
    process.does_without();
    fs::remove_file(folder.file("new")).unwrap();
    process.resumes(&store);
}

#[test]
fn calls_do_without_a_file_that_is_locked_or_refuses_writes() {
    let (_folder, store) = database();
    let mut process = Process::hasty(&store);
    process.resumes(&store);
    let db = Connection::open(&store[0]).unwrap();
    let full = "CREATE TRIGGER full BEFORE INSERT ON memo_v1_records BEGIN SELECT raise(FAIL, 'full'); END";
    for (start, end) in [("BEGIN EXCLUSIVE", "COMMIT"), (full, "DROP TRIGGER full")] {
        process.runs(&format!("neighbour {end}"), "kept");
        db.execute_batch(start).unwrap();
        process.does_without();
        assert_eq!(process.ask(&format!("neighbour {end}")), "kept");
        assert_eq!(select::<i64>(&store[0], "SELECT count(*) FROM memo_v1_leases"), 0);
        assert!(Sqlite::new(&store[0]).check().is_err());
        db.execute_batch(end).unwrap();
        process.resumes(&store);
    }
}

#[test]
fn another_programs_database_keeps_its_tables_and_settings() {
    let folder = Folder::new();
    let store = [folder.file("app.db")];
    let schema =
        "CREATE TABLE users (name); INSERT INTO users VALUES ('ada'); PRAGMA user_version = 7";
    Connection::open(&store[0]).unwrap().execute_batch(schema).unwrap();
    Process::start(&store).runs("get key", "kept");
    let mut process = Process::start(&store);
    assert_eq!(process.ask("get key"), "kept");
    assert_eq!(process.ask("clear"), "done");
    assert_eq!(select::<String>(&store[0], "SELECT name FROM users"), "ada");
    assert_eq!(select::<String>(&store[0], "PRAGMA journal_mode"), "delete");
    assert_eq!(select::<i64>(&store[0], "PRAGMA user_version"), 7);
}

#[test]
fn a_process_that_finds_a_gap_in_the_log_empties_its_memory() {
    let (_folder, store) = database();
    let mut process = Process::start(&store);
    process.runs("get key", "value");
    Connection::open(&store[0]).unwrap().execute_batch("DELETE FROM memo_v1_log").unwrap();
    eventually(|| process.ask("entries") == "0");
}

#[test]
fn writes_remove_expired_rows() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("expired-rows.db"));
    #[memoize(store = STORE, name = "n", expires = |v| Duration::from_millis(*v))]
    fn lives(millis: u64, _id: u32) -> u64 {
        millis
    }

    (0..50).for_each(|id| _ = lives(20, id));
    std::thread::sleep(Duration::from_millis(25));
    (0..5).for_each(|id| _ = lives(1_000_000, id));
    assert_eq!(
        select::<i64>(scratch_path("expired-rows.db"), "SELECT count(*) FROM memo_v1_records"),
        5
    );
}

#[test]
fn max_bytes_bounds_the_file_and_keeps_the_newest() {
    const LIMIT: u64 = 1 << 20;
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("bounded.db").max_bytes(LIMIT));
    #[memoize(store = STORE, name = "n", capacity = 0, handle)]
    fn text(length: usize) -> String {
        "x".repeat(length)
    }

    (10_000..11_000).chain([2 << 20]).for_each(|length| assert_eq!(text(length).len(), length));
    let size = |name| fs::metadata(scratch_path(name)).unwrap().len();
    assert!(size("bounded.db") < LIMIT + LIMIT / 10, "{}", size("bounded.db"));
    assert!(size("bounded.db-wal") < LIMIT, "{}", size("bounded.db-wal"));
    assert!((10_950..11_000).all(|length| text::peek(length).is_some()));
    assert_eq!((text::peek(10_000), text::peek(2 << 20)), (None, None));
    assert_eq!(text::stats().store_errors, 1);
}

#[test]
fn the_second_run_of_the_example_computes_nothing() {
    let (_folder, [path]) = database();
    let run = || example("primes", &["100000", &path]);
    let (first, second) = (run(), run());
    assert!(first.contains("9592 primes") && first.contains("computed"), "{first}");
    assert!(second.contains("9592 primes") && second.contains("remembered"), "{second}");
}

#[test]
#[cfg(unix)]
fn a_database_moved_over_one_in_use_does_not_get_its_write_ahead_log() {
    for first_to_notice in ["the running process", "a new process", "the next after a kill"] {
        let (folder, store) = database();
        let backup = [folder.file("backup.db")];
        let mut maker = Process::start(&backup);
        maker.ask("fill 50");
        maker.runs("get key", "restored");
        maker.exit();

        let mut running = Process::start(&store);
        running.runs("get key", "replaced");
        let snapshot = hold_snapshot(&store[0]);
        running.ask("fill 300");
        if first_to_notice == "the next after a kill" {
            drop(running);
            fs::rename(&backup[0], &store[0]).unwrap();
        } else {
            fs::rename(&backup[0], &store[0]).unwrap();
            if first_to_notice == "a new process" {
                assert_eq!(Process::start(&store).ask("get key"), "restored");
            }
            eventually(|| running.ask("peek key") == "restored");
            running.resumes(&store);
            running.exit();
        }
        drop(snapshot);
        assert_eq!(Process::start(&store).ask("audit 300"), "50 kept, 0 errors");
        assert_eq!(select::<String>(&store[0], "PRAGMA integrity_check"), "ok");
    }
}

#[test]
fn a_copy_of_the_whole_folder_keeps_its_write_ahead_log() {
    let (folder, store) = database();
    fill_and_kill(&store, 100);
    assert!(records_in_a_copy(&store[0]) < 100);
    let copy = Folder::new();
    for file in fs::read_dir(folder.file("new/folder")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), copy.0.join(file.file_name())).unwrap();
    }
    assert_eq!(Process::start(&[copy.file("cache.db")]).ask("audit 100"), "100 kept, 0 errors");
}

#[test]
fn check_finds_damage_that_its_own_record_does_not_meet() {
    let (_folder, store) = database();
    let mut process = Process::start(&store);
    process.ask("fill 300");
    process.exit();
    let check = || Sqlite::new(&store[0]).timeout(HANG).check();
    check().unwrap();

    let mut bytes = fs::read(&store[0]).unwrap();
    let in_record = bytes.windows(8).position(|text| text == b"110,110,").unwrap();
    bytes[in_record / 4096 * 4096..][..4096].fill(0xFF);
    fs::write(&store[0], bytes).unwrap();
    let error = check().unwrap_err().to_string();
    assert!(error.contains("damaged") || error.contains("malformed"), "{error}");
}

#[test]
fn the_checkpoint_at_exit_waits_for_a_connection_that_is_in_its_way() {
    let (_folder, store) = database();
    let mut process = Process::start(&store);
    process.ask("fill 1");
    let snapshot = hold_snapshot(&store[0]);
    process.ask("fill 20");
    std::thread::spawn(move || {
        // By then the process has found the reader in its way.
        std::thread::sleep(Duration::from_millis(300));
        drop(snapshot);
    });
    process.exit();
    assert_eq!(records_in_a_copy(&store[0]), 20);
}

#[test]
fn the_file_is_complete_when_several_processes_have_exited_together() {
    for _ in 0..20 {
        let (_folder, store) = database();
        let processes = [5, 10, 15, 20].map(|count| {
            let mut process = Process::start(&store);
            process.send(&format!("fill {count}"));
            process
        });
        std::thread::scope(|scope| {
            for process in processes {
                scope.spawn(|| process.exit());
            }
        });
        assert_eq!(records_in_a_copy(&store[0]), 20);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn dropping_the_store_completes_its_file_and_closes_it() {
    let (folder, [path]) = database();
    let store = Sqlite::new(&path).timeout(HANG);
    store.announce(b"notice").unwrap();
    drop(store);
    assert_eq!(fs::metadata(format!("{path}-wal")).unwrap().len(), 0);
    eventually(|| {
        let handles = fs::read_dir("/proc/self/fd").unwrap().flatten();
        let mut open_files = handles.filter_map(|handle| fs::read_link(handle.path()).ok());
        !open_files.any(|file| file.starts_with(&folder.0))
    });
}

#[test]
#[cfg(unix)]
fn a_file_on_a_full_disk_is_read_without_the_index_of_its_log() {
    for has_log in [false, true] {
        let (_folder, store) = database();
        fill_and_kill(&store, 20);
        if !has_log {
            Sqlite::new(&store[0]).timeout(HANG).check().unwrap();
        }
        fs::remove_file(format!("{}-shm", store[0])).unwrap();
        // No file of this process can grow.
        let mut command = std::process::Command::new("sh");
        command.args(["-c", r#"trap '' XFSZ; ulimit -f 0; exec "$0" "$1""#]);
        let mut process = Process::spawn(command.arg(crate::shared::PROGRAM).arg(&store[0]));
        assert_eq!(process.ask("audit 20"), "20 kept, 0 errors");
        process.does_without();

        // It is in nobody's way, and it sees what others write.
        Process::start(&store).runs("get key", "later");
        eventually(|| process.ask("peek key") == "later");
    }
}

#[test]
fn max_bytes_keeps_the_record_that_is_read_and_evicts_its_neighbour() {
    static STORE: LazyLock<Sqlite> = LazyLock::new(|| scratch("read-most.db").max_bytes(1 << 20));
    #[memoize(store = STORE, name = "n", capacity = 0, handle)]
    fn bytes(_key: u32) -> Vec<u8> {
        vec![1; 20_000]
    }

    for key in 1..300 {
        bytes(0);
        bytes(key);
    }
    assert_eq!((bytes::stats().misses, bytes::peek(1)), (300, None));
}

#[test]
fn a_read_by_an_earlier_process_protects_a_record_and_further_reads_write_nothing() {
    let (_folder, store) = database();
    let start = || Process::with(&store, &[("MAX_BYTES", "1000000")]);
    let mut writer = start();
    writer.runs("get read", "kept");
    writer.runs("get unread", "evicted");
    writer.ask("fill 150");
    writer.exit();

    let db = Connection::open(&store[0]).unwrap();
    let read_writes = || {
        let version = || db.query_row("SELECT max(id) FROM memo_v1_records", [], |row| row.get(0));
        let before: i64 = version().unwrap();
        let mut reader = start();
        assert_eq!(reader.ask("get read"), "kept");
        reader.exit();
        version() != Ok(before)
    };
    assert_eq!([read_writes(), read_writes(), read_writes()], [true, false, false]);

    let mut writer = start();
    writer.ask("blob 600000");
    assert_eq!([writer.ask("peek read"), writer.ask("peek unread")], ["kept", "nothing"]);
}

#[test]
fn the_lease_of_a_killed_process_ends_within_a_second() {
    let (_folder, store) = database();
    let mut killed = Process::start(&store);
    assert_eq!(killed.ask("get key"), "run");
    drop(killed);
    let killed_at = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_millis() as i64;
    // A waiter may take another 100 ms to notice.
    assert!(select::<i64>(&store[0], "SELECT until FROM memo_v1_leases") <= killed_at + 900);
    Process::start(&store).runs("get key", "taken over");
}

#[test]
fn a_run_keeps_its_lease_while_the_file_is_locked_for_longer_than_the_lease() {
    let (_folder, store) = database();
    let (mut runner, mut waiter) = (Process::start(&store), Process::start(&store));
    assert_eq!([runner.ask("get key"), waiter.ask("peek key")], ["run", "nothing"]);
    let db = Connection::open(&store[0]).unwrap();
    db.execute_batch("BEGIN IMMEDIATE").unwrap();
    waiter.send("get key");
    std::thread::sleep(Duration::from_secs(2));
    db.execute_batch("COMMIT").unwrap();
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!([runner.ask("once"), waiter.read()], ["once"; 2]);
}

#[test]
fn the_longer_lease_of_an_earlier_release_is_respected_and_a_late_renewal_succeeds() {
    let store = Sqlite::new(":memory:");
    let lease = |key: &[u8], expected, owner, millis| {
        store.lease(key, expected, owner, Duration::from_millis(millis)).unwrap()
    };
    assert_eq!([lease(b"long", None, 1, 5000), lease(b"long", None, 2, 800)], [Some(1); 2]);

    assert_eq!([lease(b"late", None, 1, 0), lease(b"late", Some(1), 1, 0)], [Some(1); 2]);
    store.replace(b"late", None).unwrap();
    assert_eq!(lease(b"late", Some(1), 1, 5000), None);
}
