//! Hits on the keys, values and options that programs most often have.

use std::hint::black_box;

use memo_benches::keys::{pick, scatter};
use memo_benches::table::Target;

use super::mean::geometric_mean;
use crate::case::{Case, Section};
use crate::contestants::everyday::{self, Fetch};
use crate::contestants::{Field, Value, set_capacity, unbounded};
use crate::options::Options;
use crate::sizes::{LIVE, ROOMY};
use crate::workload::{Keys, Load, WARM_UP, counted, on};

pub const SECTION: Section = Section {
    name: "everyday",
    about: "Time per hit, against the peers that have the same option. Unless a case says otherwise, \
            1,024 keys are live, and each is a `&str` of 25 bytes that gives a `Result<Arc<String>, _>`.",
    rounds: [3, 15],
    cases,
    summary: |rows, complete| geometric_mean(rows, complete.then_some(1.5)),
};

const TARGET: Target = Target::Ratio(0.9);
const MANY: usize = 100_000;

fn cases(_: &Options) -> Vec<Case> {
    let mut cases = Vec::new();
    for threads in [1, 2] {
        let name = |what| format!("{what}, {}", on(threads));
        let few = |what, field| texts(name(what), field, LIVE, ROOMY, threads);
        let numbers = |count, capacity| Load { keys: Keys::Live(count), capacity, threads };
        cases.extend([
            few("ttl", everyday::ttl()),
            few("policy = lru", everyday::lru()),
            few("idle", everyday::idle()),
            few("weight", everyday::weight()),
            few("hasher", everyday::hasher()),
            texts(name("100,000 &str keys"), everyday::plain(), MANY, 2 * MANY, threads).slow(),
            numbers(MANY, 2 * MANY).case(name("100,000 u64 keys"), TARGET, everyday::numbers()),
            few("Cache::try_get_or_insert_with", everyday::get_or_insert()),
            numbers(LIVE, ROOMY).case(name("local, u64 keys"), TARGET, everyday::local()),
        ]);
    }
    cases
}

/// A case that fills the cache with `count` keys, and times an even choice among them.
fn texts(name: String, field: Field<Fetch>, count: usize, capacity: usize, threads: usize) -> Case {
    Case::new(name, "ns", TARGET, field, move |fetch, budget| {
        set_capacity(capacity);
        let fetch = black_box(fetch);
        let key = |index| scatter(index as u64);
        let texts: &[String] = &Vec::from_iter((0..count).map(key).map(unbounded::text_key));
        let call = move |index: usize| {
            assert!(fetch(&texts[index]).is_ok_and(|page| page.answers(key(index))), "wrong value");
        };
        let fill = || (0..count).for_each(call);
        counted(threads, budget, fill, WARM_UP, move |number| call(pick(number, count)))
            .require(Keys::Live(count))
    })
}
