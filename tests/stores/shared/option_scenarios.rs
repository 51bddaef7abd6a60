//! What `stale_if`, `valid_if` and `expire` must do across processes, with every store.

use super::scenarios::runner;
use super::{Process, eventually};

/// Asserts that `call` runs the body, that the body fails, and that the call returns `stale`.
#[track_caller]
fn falls_back(process: &mut Process, call: &str, stale: &str) {
    assert_eq!([process.ask(call), process.ask("fail")], ["run", stale]);
}

pub fn stale_if_removes_the_stale_value_from_every_process(store: &[String]) {
    let [mut first, mut second, mut third] = [(); 3].map(|()| Process::start(store));
    first.runs("account key", "old");
    assert_eq!(second.ask("account key"), "old");
    for process in [&mut first, &mut second, &mut third] {
        process.ask("advance 100");
        falls_back(process, "account key", "old");
    }
    first.runs("account key", "revoked");
    third.runs("account key", "fail");
    eventually(|| second.ask("account-entries") == "0");
    second.runs("account key", "fail");
}

pub fn a_hundred_callers_that_reject_one_token_cause_one_fetch(store: &[String]) {
    let mut bystander = Process::start(store);
    bystander.runs("token", "0");
    let mut processes = Vec::from([(); 4].map(|()| Process::start(store)));
    // In the first round only the store has the token. Each later one meets the last one's message.
    for rejected in 0..4 {
        let (old, new) = (rejected.to_string(), (rejected + 1).to_string());
        for process in &mut processes {
            process.send(&format!("token-many {old}"));
        }
        let mut fetcher = runner(&mut processes);
        assert_eq!(Process::start(store).ask("token"), old);
        assert_eq!(fetcher.ask(&new), new);
        for process in &mut processes {
            assert_eq!(process.read(), new);
        }
        processes.push(fetcher);
    }
    eventually(|| bystander.ask("token") == "4");
    for process in &mut processes {
        assert_eq!(process.ask("token-errors"), "0");
    }
}

pub fn only_the_first_result_of_another_process_is_tested(store: &[String]) {
    let mut first = Process::start(store);
    first.runs("token", "0");
    assert_eq!(first.ask("token 0"), "run");
    let mut waiters = Vec::from([(); 2].map(|()| Process::start(store)));
    for waiter in &mut waiters {
        assert_eq!(waiter.ask("token-waiting 0 announced 2"), "waiting");
    }
    assert_eq!(first.ask("announced"), "announced");
    for waiter in &mut waiters {
        assert_eq!(waiter.read(), "tested");
    }
    let mut second = runner(&mut waiters);
    assert_eq!([second.ask("2"), waiters[0].read()], ["2"; 2]);
}

pub fn a_failed_fetch_leaves_the_rejected_token_to_those_who_accept_it(store: &[String]) {
    let [mut first, mut second] = [(); 2].map(|()| Process::start(store));
    first.runs("token", "0");
    assert_eq!([first.ask("token 0"), second.ask("token-waiting 0")], ["run", "waiting"]);
    assert_eq!([first.ask("fail"), second.read(), second.ask("fail")], ["fail", "run", "fail"]);
    assert_eq!([first.ask("token"), second.ask("token")], ["0"; 2]);
}

pub fn expire_begins_the_stale_period_in_every_process(store: &[String]) {
    let [mut holder, mut expirer, mut late] = [(); 3].map(|()| Process::start(store));
    holder.runs("account key", "old");
    holder.runs("account other", "kept");
    assert_eq!([(); 2].map(|()| expirer.ask("account-expire key")), ["true", "false"]);
    assert_eq!(late.ask("account-peek key"), "nothing");
    eventually(|| holder.ask("account-peek key") == "nothing");
    assert_eq!([holder.ask("account-entries"), holder.ask("account other")], ["2", "kept"]);
    for process in [&mut holder, &mut late] {
        process.ask("advance 99");
        falls_back(process, "account key", "old");
        process.ask("advance 1");
        process.runs("account key", "fail");
    }
}

pub fn expire_beats_a_run_in_flight_elsewhere(store: &[String]) {
    let [mut runner, mut expirer] = [(); 2].map(|()| Process::start(store));
    assert_eq!([runner.ask("account key"), expirer.ask("account-expire key")], ["run", "false"]);
    assert_eq!(runner.ask("outdated"), "outdated");
    expirer.runs("account key", "old");

    assert_eq!(runner.ask("account-expire key"), "true");
    // The first expirer may still have a fresh entry.
    let mut expirer = Process::start(store);
    assert_eq!([runner.ask("account key"), expirer.ask("account-expire key")], ["run", "false"]);
    assert_eq!(runner.ask("outdated"), "outdated");
    falls_back(&mut Process::start(store), "account key", "old");
    assert_eq!([runner.ask("account-peek key"), runner.ask("account-errors")], ["nothing", "0"]);
}
