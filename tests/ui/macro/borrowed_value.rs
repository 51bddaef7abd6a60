use memo_runtime::memoize;

#[memoize]
fn first(text: &str) -> &str { &text[..1] }

#[memoize]
fn words<'a>(text: &'a str) -> Vec<std::borrow::Cow<'a, str>> { vec![text.into()] }

fn main() {}
