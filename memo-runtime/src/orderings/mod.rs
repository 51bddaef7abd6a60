//! Checks of the memory orderings of the shard lock and the seqlock, with loom. `docs/testing.md`
//! says how to run them.
//!
//! A *model* is a test in which two threads use the real code. Loom runs it under one interleaving
//! after another, and lets each load return every value that the orderings allow. The test in this
//! file shows that the models are sharp enough: it weakens each ordering in turn, and expects some
//! model to fail.

mod seqlock;
mod shard_lock;

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;

use crate::sync::modelled::{Access, OrderingSite, take_sites_reached};

/// Lists test functions together with their paths.
macro_rules! models {
    ($($module:ident::$test:ident,)*) => {
        &[$((concat!("orderings::", stringify!($module), "::", stringify!($test)), $module::$test)),*]
    };
}

/// Every model. A new model must be added here to take part in the weakening.
const MODELS: &[(&str, fn())] = models![
    shard_lock::a_biased_reader_never_races_with_a_removal,
    shard_lock::a_grant_publishes_earlier_writes,
    shard_lock::the_biased_lock_publishes_earlier_writes,
    shard_lock::the_bias_owner_never_races_with_another_writer,
    shard_lock::an_upgraded_read_never_races_with_another_thread,
    shard_lock::an_inline_overflow_hazard_outlasts_its_reader,
    shard_lock::a_reused_overflow_hazard_outlasts_its_earlier_reader,
    shard_lock::a_counted_overflow_hazard_outlasts_its_reader,
    seqlock::a_read_is_never_torn,
    seqlock::two_writers_never_mix_their_copies,
    seqlock::a_read_that_follows_a_removal_misses,
];

/// An ordering that can be weakened without any model failing.
struct Unchecked {
    file: &'static str,
    /// A part of the ordering's line.
    code: &'static str,
    access: Access,
    reason: &'static str,
}

const UNCHECKED: &[Unchecked] = &[
    Unchecked {
        file: "lock.rs",
        code: "granted.swap(0, SeqCst)",
        access: Access::Exchange,
        reason: "the fence on the next line gives all the order that is needed",
    },
    Unchecked {
        file: "hazards.rs",
        code: "fence(SeqCst)",
        access: Access::Fence,
        reason: "it only makes a drop prompt, by an argument about time, which loom does not have",
    },
    Unchecked {
        file: "seqlock.rs",
        code: "compare_exchange(cache_id, NO_CACHE, SeqCst, SeqCst)",
        access: Access::FailedExchange,
        reason: "loom always lets a failed exchange read the newest value",
    },
];

/// The line of source that has `site`.
fn source_line(site: OrderingSite) -> String {
    let workspace = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let source = std::fs::read_to_string(workspace.join(site.file)).unwrap();
    source.lines().nth(site.line as usize - 1).unwrap().trim().to_owned()
}

/// Whether the model `name` finds a fault with `site` weakened. The model runs in a process of its
/// own, because a failure in loom can abort the process.
fn fails_when_weakened(name: &str, site: OrderingSite) -> bool {
    let output = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", name, "--nocapture"])
        .env("MEMO_WEAKEN", site.to_string())
        .env("RUST_BACKTRACE", "0")
        .output()
        .unwrap();
    if output.status.success() {
        return false;
    }
    let message = String::from_utf8_lossy(&output.stderr);
    let is_finding = message.contains("Causality violation") || message.contains("wrong copy");
    assert!(is_finding, "{name} failed for another reason with {site} weakened:\n{message}");
    true
}

#[test]
fn weakening_any_ordering_fails_a_model() {
    let mut models_by_site: BTreeMap<OrderingSite, Vec<&str>> = BTreeMap::new();
    for &(name, run) in MODELS {
        run();
        for site in take_sites_reached() {
            if !site.file.contains("orderings") {
                models_by_site.entry(site).or_default().push(name);
            }
        }
    }

    let mut excused = 0;
    let mut missed = Vec::new();
    for (site, models) in models_by_site {
        let line = source_line(site);
        println!("{site}\n    {line}");
        let excuse = UNCHECKED.iter().find(|unchecked| {
            site.file.ends_with(&format!("/{}", unchecked.file))
                && line.contains(unchecked.code)
                && site.access == unchecked.access
        });
        let catcher = models.into_iter().find(|name| fails_when_weakened(name, site));
        match (catcher, excuse) {
            (Some(name), _) => println!("    caught by {name}"),
            (None, Some(unchecked)) => {
                println!("    not checked: {}", unchecked.reason);
                excused += 1;
            }
            (None, None) => missed.push(site.to_string()),
        }
    }
    assert!(missed.is_empty(), "no model needs these orderings: {missed:#?}");
    assert_eq!(excused, UNCHECKED.len(), "an entry of `UNCHECKED` is out of date");
}
