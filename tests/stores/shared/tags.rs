//! What tags must do in every store, between real processes.

use super::{Process, eventually};

/// Makes a test of each scenario here, as `scenarios!` does.
#[macro_export]
macro_rules! tag_scenarios {
    ($setup:expr) => {
        $crate::tag_scenarios! { $setup;
            a_tag_reaches_every_name_from_a_process_that_has_called_nothing
            a_tag_reaches_the_memory_of_other_processes_and_what_they_tracked
            a_tag_beats_a_run_in_flight_elsewhere
            a_result_is_not_made_from_an_entry_whose_tag_is_not_yet_heard
            the_plain_invalidate_tag_is_sent_by_a_flush
            a_tag_reaches_its_own_ids_of_a_batch
            a_large_batch_shares_one_new_tag
            a_primed_record_has_its_tags
            a_record_that_lacks_a_tag_of_the_call_is_a_miss
        }
    };
    ($setup:expr; $($name:ident)*) => {$(
        #[test]
        fn $name() {
            let (_guard, store) = $setup;
            $crate::shared::tags::$name(&store);
        }
    )*};
}

pub fn a_tag_reaches_every_name_from_a_process_that_has_called_nothing(store: &[String]) {
    let mut writer = Process::start(store);
    writer.runs("tags get bystander", "kept");
    for (invalidate, key) in [("invalidate", "a {key}"), ("invalidate-async", "")] {
        writer.runs(&format!("tags get {key}"), "old");
        writer.runs(&format!("tags other {key}"), "old");
        assert_eq!(Process::start(store).ask(&format!("tags other {key}")), "old");
        assert_eq!(Process::start(store).ask(&format!("tags {invalidate} {key}")), "done");

        let mut reader = Process::start(store);
        reader.runs(&format!("tags other {key}"), "new");
        // The tag has a generation again, and that revives no record.
        reader.runs(&format!("tags get {key}"), "new");
        assert_eq!([reader.ask("tags get bystander"), reader.ask("tags errors")], ["kept", "0"]);
    }
    assert_eq!([writer.ask("tags invalidate all"), writer.ask("tags entries")], ["done", "0"]);
    assert_eq!(Process::start(store).ask("tags peek bystander"), "nothing");
}

pub fn a_tag_reaches_the_memory_of_other_processes_and_what_they_tracked(store: &[String]) {
    let (mut writer, mut reader) = (Process::start(store), Process::start(store));
    writer.runs("tags get key", "old");
    writer.runs("tags get bystander", "kept");
    assert_eq!(
        [reader.ask("tags tracked key"), reader.ask("tags tracked bystander")],
        ["OLD", "KEPT"]
    );

    assert_eq!([writer.ask("tags invalidate key"), writer.ask("tags entries")], ["done", "1"]);
    eventually(|| reader.ask("tags tracked-peek key") == "nothing");
    assert_eq!(
        [reader.ask("tags entries"), reader.ask("tags tracked-peek bystander")],
        ["1", "KEPT"]
    );
    assert_eq!([reader.ask("tags tracked key"), reader.ask("new")], ["run", "NEW"]);
    assert_eq!(writer.ask("tags get key"), "new");
}

pub fn a_tag_beats_a_run_in_flight_elsewhere(store: &[String]) {
    let [mut runner, mut waiter, mut invalidator] = [(); 3].map(|()| Process::start(store));
    assert_eq!(runner.ask("tags get key"), "run");
    assert_eq!(invalidator.ask("tags invalidate key"), "done");
    waiter.send("tags get key");
    assert_eq!([runner.ask("outdated"), runner.ask("tags peek key")], ["outdated", "nothing"]);
    assert_eq!([waiter.read(), waiter.ask("new")], ["run", "new"]);
    assert_eq!([runner.ask("tags get key"), runner.ask("tags errors")], ["new", "0"]);
}

pub fn a_result_is_not_made_from_an_entry_whose_tag_is_not_yet_heard(store: &[String]) {
    let (mut runner, mut invalidator) = (Process::start(store), Process::start(store));
    for round in 0..5 {
        runner.runs(&format!("tags get {round}"), "old");
        assert_eq!(invalidator.ask(&format!("tags invalidate {round}")), "done");
        // Memory has the inner entry until the next poll of the log, which has seldom come yet.
        assert_eq!(
            [runner.ask(&format!("tags outer {round}")), runner.ask("new")],
            ["run", "(new)"]
        );
        assert_eq!(invalidator.ask(&format!("tags outer {round}")), "(new)");
    }
}

pub fn the_plain_invalidate_tag_is_sent_by_a_flush(store: &[String]) {
    let mut process = Process::start(store);
    for round in 0..10 {
        process.runs("tags get key", &round.to_string());
        assert_eq!(process.ask("tags get key"), round.to_string());
        assert_eq!(process.ask("tags queue key"), "queued");
    }
    assert_eq!([process.ask("tags flush 30000"), process.ask("tags errors")], ["true", "0"]);
    drop(process);
    assert_eq!(Process::start(store).ask("tags peek key"), "nothing");
}

pub fn a_tag_reaches_its_own_ids_of_a_batch(store: &[String]) {
    let (mut runner, mut invalidator) = (Process::start(store), Process::start(store));
    assert_eq!(
        [runner.ask("tags many a b c"), invalidator.ask("tags invalidate b")],
        ["run", "done"]
    );
    assert_eq!(runner.ask("1"), "a=1 b=1 c=1");
    assert_eq!(invalidator.ask("tags invalidate c"), "done");
    assert_eq!([invalidator.ask("tags many a b c"), invalidator.ask("2")], ["run", "a=1 b=2 c=2"]);
    assert_eq!(
        [invalidator.ask("tags queue all"), invalidator.ask("tags many a b")],
        ["queued", "run"]
    );
    assert_eq!(invalidator.ask("3"), "a=3 b=3");
}

pub fn a_large_batch_shares_one_new_tag(store: &[String]) {
    let mut process = Process::start(store);
    assert_eq!(process.ask("tags batch 1200"), "0 hits, 1200 misses, 0 errors");
    assert_eq!(process.ask("tags batch 1200"), "1200 hits, 1200 misses, 0 errors");
    assert_eq!(process.ask("tags invalidate bulk"), "done");
    assert_eq!(process.ask("tags batch 10"), "1200 hits, 1210 misses, 0 errors");
}

pub fn a_primed_record_has_its_tags(store: &[String]) {
    let (mut writer, mut reader) = (Process::start(store), Process::start(store));
    assert_eq!([writer.ask("tags prime key"), reader.ask("tags get key")], ["done", "primed"]);
    assert_eq!(
        [reader.ask("tags invalidate all"), reader.ask("tags peek key")],
        ["done", "nothing"]
    );
    eventually(|| writer.ask("tags entries") == "0");
}

pub fn a_record_that_lacks_a_tag_of_the_call_is_a_miss(store: &[String]) {
    Process::start(store).runs("get key", "untagged");
    Process::start(store).runs("tags relabelled key", "tagged");

    // A function without tags may use the record, and its entry in memory then has the tag.
    let mut reader = Process::start(store);
    assert_eq!([reader.ask("get key"), reader.ask("entries")], ["tagged", "1"]);
    assert_eq!(Process::start(store).ask("tags invalidate key"), "done");
    assert_eq!(Process::start(store).ask("tags relabelled-peek key"), "nothing");
    eventually(|| reader.ask("entries") == "0");
    reader.runs("get key", "new");
}
