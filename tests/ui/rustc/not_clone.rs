use memo_runtime::memoize;

struct Report;

#[memoize]
fn report(_id: u32) -> Report { Report }

#[memoize]
async fn fallible() -> Result<Report, String> { Ok(Report) }

#[memoize(handle)]
fn with_handle() -> Report { Report }

fn main() {}
