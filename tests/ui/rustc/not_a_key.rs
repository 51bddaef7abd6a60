use memo_runtime::memoize;

struct Db;

#[memoize]
fn user(_db: &Db, id: u32) -> u32 { id }

#[derive(Clone)]
struct Filter;

#[memoize]
fn search(filters: Vec<Filter>) -> usize { filters.len() }

#[memoize(key = (id, Filter))]
async fn find(id: u32) -> u32 { id }

fn main() {}
