use memo_runtime::memoize;

use std::collections::HashSet;
use std::sync::LazyLock;

use memo_runtime::store::Store;

static DISK: LazyLock<Box<dyn Store>> = LazyLock::new(|| unreachable!());

#[memoize(store = DISK, name = "count", handle)]
fn count(ids: &HashSet<u32>) -> usize { ids.len() }

type Ids = HashSet<u32>;

#[memoize(store = DISK, name = "aliased")]
fn aliased(ids: Ids) -> usize { ids.len() }

#[memoize(store = DISK, name = "nested")]
fn nested(groups: &[Ids]) -> usize { groups.len() }

fn main() {}
