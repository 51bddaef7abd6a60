//! Expansions add no warning. Each function here is clean without its attribute, so any finding
//! by rustc or clippy is ours.

#![deny(warnings, missing_docs, rust_2018_idioms, unreachable_pub, clippy::pedantic)]
#![deny(clippy::nursery)]
#![deny(unused_qualifications, unused_results, unused_lifetimes, trivial_casts)]
#![forbid(unsafe_code)]

use std::num::ParseIntError;
use std::sync::Arc;
use std::time::Duration;

use memo_runtime::{Cache, Identity, Last, Slot, memoize};

use crate::support::{finish, pause};

/// An `allow` in an expansion would be an error here.
mod forbidding {
    #![forbid(unused, nonstandard_style, clippy::all, clippy::pedantic)]

    #[memo_runtime::memoize(ttl = "30s", capacity = 1000)]
    pub(super) fn width(text: &str, margin: usize) -> usize {
        text.len() + margin
    }
}

#[memoize]
#[inline]
#[must_use]
fn constant() -> usize {
    1
}

#[memoize]
fn nothing(_unused: u8, _: u8) {}

#[memoize(ttl = 3600, idle = "7d", stale = "1h 30m", wait = "250ms", sweep = 60, handle)]
fn parse(text: &str, radix: u32) -> Result<usize, ParseIntError> {
    usize::from_str_radix(text, radix)
}

#[memoize(
    capacity = 100_000,
    weight = |v| v.len() + 1,
    importance = |_| 1,
    expires = |_| Duration::MAX,
    cache_if = |v| !v.is_empty(),
    on_evict = |_, _, _| (),
    tags = ["lints", format!("lints:{text}")],
    refresh_if = text.is_empty(),
    handle
)]
fn exclaim(mut text: String, (_, count): (u8, usize)) -> String {
    text.push_str(&"!".repeat(count));
    text
}

#[memoize(skip(log), handle)]
async fn fetch(log: &mut Vec<usize>, id: usize, _hint: Option<&str>) -> usize {
    pause().await;
    log.push(id);
    id
}

#[memoize(key = Identity::of(text), last)]
fn length(text: &Arc<str>) -> usize {
    text.len()
}

#[memoize(local, cache_errors)]
fn convert<T: TryInto<usize> + Copy + Eq + std::hash::Hash + 'static>(n: T) -> Result<usize, ()> {
    n.try_into().map_err(|_| ())
}

#[memoize(callback = done, handle)]
fn deliver(n: usize, done: Box<dyn FnOnce(usize) + Send>) {
    done(n);
}

#[memoize(key = id, skip(force), refresh_if = force, tags = [format!("lints:{group}")])]
fn for_options_only(id: u8, force: bool, (group, size): (u8, usize)) -> usize {
    const MARGIN: usize = 1;
    size + MARGIN
}

#[memoize]
#[expect(clippy::needless_return, reason = "the user's expectation is still met")]
fn expecting(n: usize) -> usize {
    return n;
}

#[memoize]
#[allow(non_snake_case, unused_variables)]
fn Allowing(Unused: u8) -> usize {
    1
}

#[memoize(handle)]
#[deprecated = "only callers are warned"]
fn old() -> usize {
    1
}

#[memoize]
fn adder(n: usize, text: &'static str) -> impl Fn(&str) -> usize + Clone {
    move |more| n + text.len() + more.len()
}

#[memoize]
fn trimmer() -> impl Fn(&str) -> &str + Clone {
    |text| text.trim()
}

#[memoize(policy = LRU, capacity = 1)]
fn joined(mut left: String, (middle, _): (String, u8), right: String) -> String {
    left.extend([middle, right]);
    left
}

const LRU: memo_runtime::Policy = memo_runtime::Policy::Lru;

#[derive(Default)]
struct Sheet {
    cells: Vec<usize>,
    total: Slot<usize>,
    count: Last<usize, usize>,
    rows: Cache<usize, usize>,
}

impl Sheet {
    #[memoize(cache = self.total)]
    fn total(&self) -> usize {
        self.cells.iter().sum()
    }

    #[memoize(cache = self.count, key = self.cells.len())]
    fn count(&self) -> usize {
        const HEADERS: usize = 1;
        self.cells.len() + HEADERS
    }

    #[memoize(cache = self.rows)]
    async fn row(&self, index: usize) -> usize {
        pause().await;
        self.cells.len() + index
    }

    #[memoize(skip(self))]
    fn label(&self, mut left: String, (middle, _): (String, u8), _right: String) -> String {
        const MARK: char = '!';
        left.extend([middle, MARK.to_string().repeat(self.cells.len() + 1)]);
        left
    }

    #[memoize(skip(self))]
    async fn stored(&self, mut rows: Vec<usize>, more: Vec<usize>) -> usize {
        pause().await;
        rows.extend(more);
        rows.len() + self.cells.len()
    }

    #[memoize(key = self.cells)]
    fn width(&self, _unused: u8) -> usize {
        self.cells.len() + 1
    }
}

#[test]
#[allow(clippy::redundant_pub_crate, reason = "the function has it without the attribute")]
fn a_handle_from_macro_rules_may_go_unused() {
    macro_rules! define {
        () => {
            #[memoize(handle)]
            pub(crate) async fn one() -> usize {
                pause().await;
                1
            }
        };
    }
    define!();
    assert_eq!(finish(one()), 1);
}

#[test]
fn the_clean_functions_work() {
    nothing(0, 0);
    deliver(1, Box::new(|n| assert_eq!(n, 1)));
    let sheet = Sheet::default();
    #[expect(deprecated)]
    let answers = [
        forbidding::width("a", 0),
        constant(),
        parse("1", 10).unwrap(),
        exclaim(String::new(), (0, 1)).len(),
        finish(fetch(&mut Vec::new(), 1, None)),
        length(&Arc::from("a")),
        convert(1_u8).unwrap(),
        for_options_only(0, false, (0, 0)),
        expecting(1),
        Allowing(0),
        old(),
        sheet.total() + sheet.count(),
        finish(sheet.row(1)),
        sheet.width(0),
        adder(1, "")(trimmer()(" ")),
        joined("a".into(), (String::new(), 0), String::new()).len(),
        sheet.label(String::new(), (String::new(), 0), String::new()).len(),
        finish(sheet.stored(vec![0], Vec::new())),
    ];
    assert_eq!(answers, [1; 18]);
}
