//! What every store must do. Each scenario gets the arguments that name an empty store.

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use super::option_scenarios::*;
use super::{Process, eventually};

/// Makes a test of each scenario. `$setup` gives a guard and the store's arguments.
#[macro_export]
macro_rules! scenarios {
    ($setup:expr) => {
        $crate::scenarios! { $setup;
            a_result_survives_a_restart_with_its_remaining_lifetime
            a_new_version_hides_older_entries
            eight_processes_share_a_run_that_outlasts_the_lease
            another_process_takes_over_from_a_killed_one
            a_failed_run_is_not_stored_and_builds_no_queue
            changes_reach_the_memory_of_other_processes
            changes_reach_what_other_processes_made_from_a_result
            an_invalidation_arrives_within_a_second
            invalidation_beats_a_run_in_flight_elsewhere
            clear_removes_every_page_of_one_function_and_nothing_else
            wait_bounds_the_wait_for_another_process
            the_first_of_overlapping_runs_to_succeed_is_stored
            stale_values_are_served_while_another_process_refreshes
            stale_if_removes_the_stale_value_from_every_process
            a_hundred_callers_that_reject_one_token_cause_one_fetch
            only_the_first_result_of_another_process_is_tested
            a_failed_fetch_leaves_the_rejected_token_to_those_who_accept_it
            expire_begins_the_stale_period_in_every_process
            expire_beats_a_run_in_flight_elsewhere
            a_burst_is_written_and_read_in_full
            a_batch_stores_its_own_ids_before_it_waits_for_others
            a_batch_takes_over_the_ids_of_one_that_fails_or_is_killed
            invalidation_beats_one_id_of_a_batch_elsewhere
            batches_in_any_order_run_each_id_once
            a_large_batch_is_written_and_read_in_full
            changes_reach_every_version
            a_change_beats_a_run_of_another_version
            changes_pass_between_text_and_numbered_versions
            only_the_sixteen_most_recent_text_versions_are_remembered
            ten_mebibytes_are_stored
            #[cfg(target_os = "linux")] a_forked_child_starts_no_thread_before_its_first_hit
            #[cfg(unix)] a_forked_child_receives_invalidations_and_sweeps
            #[cfg(unix)] a_forked_child_does_not_wait_for_its_parents_runs
            #[cfg(unix)] a_child_outlives_its_parent
        }

        $crate::tag_scenarios!($setup);

        #[test]
        #[ignore = "needs a build of that release: `.ci/run released`"]
        fn an_earlier_release_works_beside_this_one() {
            let (_guard, store) = $setup;
            $crate::shared::released::works_beside_this_one(&store);
        }
    };
    ($setup:expr; $($(#[$only:meta])? $name:ident)*) => {$(
        #[test]
        $(#[$only])?
        fn $name() {
            let (_guard, store) = $setup;
            $crate::shared::scenarios::$name(&store);
        }
    )*};
}

fn processes<const N: usize>(store: &[String]) -> [Process; N] {
    std::array::from_fn(|_| Process::start(store))
}

/// Removes the first process that starts a run.
pub(super) fn runner(processes: &mut Vec<Process>) -> Process {
    let mut found = None;
    eventually(|| {
        let runs =
            |process: &mut Process| process.try_read().inspect(|line| assert_eq!(line, "run"));
        found = processes.iter_mut().position(|process| runs(process).is_some());
        found.is_some()
    });
    processes.remove(found.unwrap())
}

fn crowd(store: &[String], size: usize) -> Vec<Process> {
    let mut crowd: Vec<_> = (0..size).map(|_| Process::start(store)).collect();
    crowd.iter_mut().for_each(|process| process.send("get key"));
    crowd
}

pub fn a_result_survives_a_restart_with_its_remaining_lifetime(store: &[String]) {
    let mut first = Process::start(store);
    first.runs("get \"'{a}:*?[\\é", "kept");
    first.runs("timed key", "old");
    first.runs("brief key", "old");
    drop(first);
    sleep(Duration::from_millis(50));

    let mut second = Process::start(store);
    assert_eq!(second.ask("get \"'{a}:*?[\\é"), "kept");
    assert_eq!(second.ask("counts"), "1 hits, 0 misses, 0 waits");
    second.runs("brief key", "new");
    second.ask("advance 99");
    assert_eq!(second.ask("timed key"), "old");
    second.ask("advance 1");
    second.runs("timed key", "new");
    assert_eq!(second.errors(), 0);
}

pub fn a_new_version_hides_older_entries(store: &[String]) {
    Process::start(store).runs("get key", "old");
    Process::start(store).runs("newer key", "new");
    assert_eq!(Process::start(store).ask("newer key"), "new");
    assert_eq!(Process::start(store).ask("get key"), "old");
}

pub fn eight_processes_share_a_run_that_outlasts_the_lease(store: &[String]) {
    let mut waiters = crowd(store, 8);
    let mut runner = runner(&mut waiters);
    sleep(Duration::from_secs(7));
    assert_eq!(runner.ask("once"), "once");
    for waiter in &mut waiters {
        assert_eq!(waiter.read(), "once");
        assert_eq!(waiter.ask("counts"), "0 hits, 0 misses, 1 waits");
    }
}

pub fn another_process_takes_over_from_a_killed_one(store: &[String]) {
    let mut waiters = crowd(store, 8);
    drop(runner(&mut waiters));
    let killed = Instant::now();
    let mut heir = runner(&mut waiters);
    assert!(killed.elapsed() < Duration::from_secs(10));
    assert_eq!(heir.ask("second"), "second");
    waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read(), "second"));
}

pub fn a_failed_run_is_not_stored_and_builds_no_queue(store: &[String]) {
    let mut waiters = crowd(store, 5);
    for ending in ["fail", "panic"] {
        let mut runner = runner(&mut waiters);
        // Long enough for every waiter to see whose run it is.
        sleep(Duration::from_secs(2));
        runner.send(ending);
        sleep(Duration::from_millis(100));
    }
    waiters.iter_mut().for_each(|waiter| assert_eq!(waiter.read(), "run"));
}

pub fn changes_reach_the_memory_of_other_processes(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    writer.runs("get bystander", "kept");
    writer.runs("get key", "first");
    assert_eq!(reader.ask("get bystander"), "kept");
    assert_eq!(reader.ask("get key"), "first");

    assert_eq!(writer.ask("prime key"), "done");
    assert_eq!(writer.ask("get key"), "primed");
    eventually(|| reader.ask("get key") == "primed");
    writer.runs("refresh key", "fresh");
    eventually(|| reader.ask("get key") == "fresh");

    assert_eq!(writer.ask("invalidate key"), "true");
    assert_eq!(writer.ask("invalidate key"), "false");
    eventually(|| reader.ask("peek key") == "nothing");
    assert_eq!(reader.ask("entries"), "1");
    assert_eq!(writer.ask("clear"), "done");
    eventually(|| reader.ask("peek bystander") == "nothing");
}

/// The median is judged, since a loaded machine may hold up any one of them.
pub fn changes_reach_what_other_processes_made_from_a_result(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    writer.runs("get bystander", "kept");
    writer.runs("get key", "first");
    assert_eq!(reader.ask("loud bystander"), "KEPT");
    assert_eq!(reader.ask("loud key"), "FIRST");

    writer.runs("refresh key", "fresh");
    eventually(|| reader.ask("loud key") == "FRESH");
    // It need not be in the reader's memory any more.
    assert_eq!(reader.ask("evict"), "done");
    assert_eq!(reader.ask("loud key"), "FRESH");
    assert_eq!(writer.ask("invalidate key"), "true");
    eventually(|| reader.ask("loud-peek key") == "nothing");
    assert_eq!(reader.ask("loud-peek bystander"), "KEPT");
    assert_eq!(writer.ask("clear"), "done");
    eventually(|| reader.ask("loud-peek bystander") == "nothing");
}

pub fn an_invalidation_arrives_within_a_second(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    let mut delays = [(); 5].map(|()| {
        reader.runs("get key", "value");
        assert_eq!(writer.ask("invalidate key"), "true");
        let invalidated = Instant::now();
        eventually(|| reader.ask("entries") == "0");
        invalidated.elapsed()
    });
    delays.sort();
    assert!(delays[2] < Duration::from_secs(1), "{delays:?}");
}

pub fn invalidation_beats_a_run_in_flight_elsewhere(store: &[String]) {
    let [mut slow, mut other] = processes(store);
    for (change, after) in
        [("invalidate a", "nothing"), ("prime b", "primed"), ("clear c", "nothing")]
    {
        let (_, key) = change.split_once(' ').unwrap();
        assert_eq!(slow.ask(&format!("get {key}")), "run");
        other.ask(change);
        assert_eq!(slow.ask("outdated"), "outdated");
        assert_eq!(other.ask(&format!("peek {key}")), after);
        assert_eq!(slow.ask(&format!("peek {key}")), after);
    }
    // The run that follows an invalidation does not wait for the one before it, and wins.
    assert_eq!(slow.ask("get key"), "run");
    other.ask("invalidate key");
    assert_eq!(other.ask("get key"), "run");
    assert_eq!(slow.ask("outdated"), "outdated");
    assert_eq!(other.ask("current"), "current");
    assert_eq!(slow.ask("get key"), "current");
    // Nor is a run lost that a forced refresh supersedes.
    assert_eq!(
        [slow.ask("get d"), other.ask("refresh d"), slow.ask("outdated")],
        ["run", "run", "outdated"]
    );
    assert_eq!(slow.errors(), 0);
}

pub fn clear_removes_every_page_of_one_function_and_nothing_else(store: &[String]) {
    let mut process = Process::start(store);
    process.runs("neighbour key", "kept");
    assert_eq!(process.ask("fill 1200"), "1200");
    assert_eq!(process.ask("clear"), "done");
    assert_eq!(process.ask("audit 1200"), "1200 kept, 0 errors");
    assert_eq!(process.ask("empty"), "done");
    assert_eq!(process.ask("audit 1200"), "0 kept, 0 errors");
    assert_eq!(process.ask("neighbour key"), "kept");
}

pub fn wait_bounds_the_wait_for_another_process(store: &[String]) {
    let [mut slow, mut hurried, mut later] = processes(store);
    assert_eq!(slow.ask("impatient key"), "run");
    hurried.runs("impatient key", "own");
    assert_eq!(later.ask("impatient key"), "own");
    assert_eq!([slow.ask("late"), slow.ask("impatient-errors")], ["late", "0"]);
}

/// Otherwise a key that is asked for more often than its body takes would never be stored.
pub fn the_first_of_overlapping_runs_to_succeed_is_stored(store: &[String]) {
    let [mut early, mut failing, mut late, mut reader] = processes(store);
    assert_eq!(early.ask("impatient key"), "run");
    failing.runs("impatient key", "fail");
    assert_eq!(late.ask("impatient key"), "run");
    assert_eq!(early.ask("first"), "first");
    assert_eq!(reader.ask("impatient key"), "first");
    assert_eq!(late.ask("second"), "second");
    assert_eq!(late.ask("impatient key"), "first");
    assert_eq!(late.ask("impatient-errors"), "0");

    // An invalidation beats them all.
    assert_eq!([early.ask("impatient other"), late.ask("impatient other")], ["run"; 2]);
    assert_eq!(reader.ask("forget other"), "false");
    assert_eq!([late.ask("outdated"), early.ask("outdated")], ["outdated"; 2]);
    late.runs("impatient other", "current");
}

pub fn stale_values_are_served_while_another_process_refreshes(store: &[String]) {
    let [mut first, mut refresher, mut other] = processes(store);
    first.runs("lenient key", "old");
    refresher.ask("advance 150");
    other.ask("advance 150");
    assert_eq!(refresher.ask("lenient key"), "run");
    assert_eq!(other.ask("lenient key"), "old");
    assert_eq!(refresher.ask("fail"), "old");
    refresher.runs("lenient key", "new");
    assert_eq!(other.ask("lenient key"), "new");
    other.ask("advance 200");
    other.runs("lenient key", "fail");
}

pub fn a_burst_is_written_and_read_in_full(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    assert_eq!(writer.ask("burst 3000"), "0 hits, 3000 misses, 0 errors");
    assert_eq!(reader.ask("burst 3000"), "3000 hits, 0 misses, 0 errors");
}

pub fn a_batch_stores_its_own_ids_before_it_waits_for_others(store: &[String]) {
    let [mut first, mut second, mut third] = processes(store);
    assert_eq!([first.ask("many a b"), second.ask("many c b a")], ["run"; 2]);
    second.send("2");
    assert_eq!(third.ask("many c"), "c=2");
    assert_eq!([first.ask("1"), second.read()], ["a=1 b=1", "c=2 b=1 a=1"]);
}

pub fn a_batch_takes_over_the_ids_of_one_that_fails_or_is_killed(store: &[String]) {
    let [mut failing, mut killed, mut survivor] = processes(store);
    assert_eq!(
        [failing.ask("many a"), killed.ask("many b"), survivor.ask("many a b c")],
        ["run"; 3]
    );
    assert_eq!([failing.ask("fail"), survivor.ask("1")], ["fail", "run"]);
    drop(killed);
    assert_eq!([survivor.ask("2"), survivor.ask("3")], ["run", "a=2 b=3 c=1"]);
}

pub fn invalidation_beats_one_id_of_a_batch_elsewhere(store: &[String]) {
    let [mut runner, mut other] = processes(store);
    assert_eq!([runner.ask("many a b"), other.ask("many-invalidate b")], ["run", "false"]);
    assert_eq!(runner.ask("old"), "a=old b=old");
    assert_eq!([other.ask("many a b"), other.ask("new")], ["run", "a=old b=new"]);
    assert_eq!(runner.ask("many a b"), "a=old b=new");
}

pub fn batches_in_any_order_run_each_id_once(store: &[String]) {
    let mut all: [Process; 3] = processes(store);
    all.iter_mut().zip([1, 10, 4]).for_each(|(it, stride)| it.send(&format!("overlap {stride}")));
    assert_eq!(all.iter_mut().map(|it| it.read().parse::<u32>().unwrap()).sum::<u32>(), 330);
}

pub fn a_large_batch_is_written_and_read_in_full(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    assert_eq!(writer.ask("cubes 3000"), "0 hits, 3000 misses, 0 errors");
    assert_eq!(reader.ask("cubes 3001"), "3000 hits, 1 misses, 0 errors");
}

pub fn changes_reach_every_version(store: &[String]) {
    let [mut old, mut new] = processes(store);
    for key in ["a", "b", "c", "d", "bystander"] {
        old.runs(&format!("get {key}"), "old");
        new.runs(&format!("newer {key}"), "new");
    }
    assert_eq!([old.ask("invalidate a"), old.ask("prime b")], ["true", "done"]);
    assert_eq!(new.ask("newer-invalidate c"), "true");
    new.runs("newer-refresh d", "fresh");

    // The store has changed at once, which a roll-back relies on. Memory follows.
    let peek = |process: &mut Process, command| {
        ["a", "b", "c", "d", "bystander"]
            .map(|key| process.ask(&format!("{command} {key}")))
            .join(" ")
    };
    let (in_old, in_new) =
        ("nothing primed nothing nothing old", "nothing nothing nothing fresh new");
    assert_eq!(peek(&mut Process::start(store), "peek"), in_old);
    assert_eq!(peek(&mut Process::start(store), "newer-peek"), in_new);
    eventually(|| peek(&mut old, "peek") == in_old && peek(&mut new, "newer-peek") == in_new);

    assert_eq!(Process::start(store).ask("clear"), "done");
    eventually(|| peek(&mut new, "newer-peek") == ["nothing"; 5].join(" "));
    new.runs("newer a", "again");
    assert_eq!(Process::start(store).ask("invalidate a"), "false");
    eventually(|| new.ask("newer-peek a") == "nothing");
}

pub fn a_change_beats_a_run_of_another_version(store: &[String]) {
    let [mut old, mut new] = processes(store);
    assert_eq!(new.ask("newer key"), "run");
    assert_eq!(old.ask("invalidate key"), "false");
    assert_eq!([new.ask("outdated"), new.ask("newer-peek key")], ["outdated", "nothing"]);
}

pub fn ten_mebibytes_are_stored(store: &[String]) {
    let [mut writer, mut reader] = processes(store);
    assert_eq!(writer.ask("blob 10485760"), "0 hits, 0 errors");
    writer.exit();
    assert_eq!(reader.ask("blob 10485760"), "1 hits, 0 errors");
    assert_eq!(reader.ask("blob 10485760"), "2 hits, 0 errors");
}

#[cfg(unix)]
pub fn a_forked_child_receives_invalidations_and_sweeps(store: &[String]) {
    let [mut process, mut other] = processes(store);
    process.runs("get kept", "inherited");
    process.runs("get key", "inherited");
    process.ask("litter 1");
    assert_eq!(process.ask("fork"), "child");

    // Asking for the statistics is its only use of a cache.
    assert_eq!(other.ask("invalidate key"), "true");
    eventually(|| process.ask("entries") == "1");
    process.ask("litter 100");
    eventually(|| process.ask("unswept") == "0");
    process.runs("get key", "the child's");
    assert_eq!(other.ask("get key"), "the child's");

    // The parent does not take the child's invalidation messages for its own.
    assert_eq!([process.ask("invalidate kept"), process.ask("errors")], ["true", "0"]);
    assert_eq!(process.ask("exit"), "parent 0");
    eventually(|| process.ask("entries") == "0");
    assert_eq!([process.ask("get key"), process.ask("errors")], ["the child's", "0"]);

    for _ in 0..20 {
        assert_eq!([process.ask("fork"), process.ask("peek new")], ["child", "nothing"]);
        assert_eq!([process.ask("errors"), process.ask("exit")], ["0", "parent 0"]);
    }
}

#[cfg(unix)]
pub fn a_forked_child_does_not_wait_for_its_parents_runs(store: &[String]) {
    let mut process = Process::start(store);
    assert_eq!([process.ask("hang"), process.ask("fork")], ["hanging", "child"]);
    assert_eq!(process.ask("join"), "own own");
}

#[cfg(unix)]
pub fn a_child_outlives_its_parent(store: &[String]) {
    let mut daemon = Process::start(store);
    assert_eq!([daemon.ask("fill 50"), daemon.ask("detach")], ["50", "child"]);
    for size in [100, 150] {
        assert_eq!(daemon.ask(&format!("fill {size}")), size.to_string());
        assert_eq!(Process::start(store).ask("audit 200"), format!("{size} kept, 0 errors"));
    }
}

#[cfg(target_os = "linux")]
pub fn a_forked_child_starts_no_thread_before_its_first_hit(store: &[String]) {
    let [mut process, mut other] = processes(store);
    process.ask("litter 1");
    // Each of these is the first use in a child of its own, and was a hit without a lock before.
    for (call, old, new) in [("get a", "old", "primed"), ("loud b", "OLD", "PRIMED")] {
        assert_eq!([process.ask(call), process.ask("old")], ["run", old]);
        (0..100).for_each(|_| assert_eq!(process.ask(call), old));
        assert_eq!([process.ask("fork"), process.ask("threads")], ["child", "1"]);
        assert_eq!(other.ask(&format!("prime {}", &call[call.len() - 1..])), "done");
        assert_eq!([process.ask("threads"), process.ask(call)], ["1", new]);
        assert_eq!(process.ask("exit"), "parent 0");
    }
    (0..200).for_each(|_| assert_eq!(process.ask("number"), "1"));
    assert_eq!([process.ask("fork"), other.ask("number-prime 2")], ["child", "done"]);
    assert_eq!(process.ask("number"), "2");
    assert_eq!(other.ask("number-prime 3"), "done");
    eventually(|| process.ask("number") == "3");
    assert_eq!(process.ask("exit"), "parent 0");
}

/// Starts a process whose function `built` has the text version `id`.
fn build(store: &[String], id: usize) -> Process {
    Process::with(store, &[("BUILD", &format!("1.{id}.0"))])
}

pub fn changes_pass_between_text_and_numbered_versions(store: &[String]) {
    let [mut first, mut second] = [1, 2].map(|id| build(store, id));
    let mut numbered = Process::start(store);
    first.runs("built key", "first");
    second.runs("built key", "second");
    numbered.runs("newer key", "numbered");
    assert_eq!(build(store, 1).ask("built key"), "first");

    assert_eq!(second.ask("built-invalidate key"), "true");
    eventually(|| first.ask("built-peek key") == "nothing");
    eventually(|| numbered.ask("newer-peek key") == "nothing");
    first.runs("built key", "again");
    numbered.ask("newer-invalidate key");
    eventually(|| first.ask("built-peek key") == "nothing");
}

pub fn only_the_sixteen_most_recent_text_versions_are_remembered(store: &[String]) {
    let mut numbered = Process::start(store);
    numbered.runs("newer key", "numbered");
    build(store, 0).runs("built key", "used again");
    let mut running = build(store, 1);
    running.runs("built key", "forgotten");
    for id in 2..16 {
        build(store, id).runs("built key", "value");
    }
    assert_eq!(build(store, 0).ask("built key"), "used again");
    assert_eq!([numbered.ask("listed"), running.ask("built-entries")], ["18", "1"]);

    build(store, 16).runs("built key", "value");
    assert_eq!(numbered.ask("listed"), "18");
    eventually(|| running.ask("built-entries") == "0");
    assert_eq!(build(store, 0).ask("built key"), "used again");
    assert_eq!(Process::start(store).ask("newer key"), "numbered");

    // The process that still runs the forgotten version lists it again.
    running.runs("built key", "new");
    assert_eq!([build(store, 1).ask("built key"), numbered.ask("listed")], ["new", "18"]);
    numbered.ask("newer-invalidate key");
    assert_eq!(build(store, 1).ask("built-peek key"), "nothing");
    eventually(|| running.ask("built-entries") == "0");
}
