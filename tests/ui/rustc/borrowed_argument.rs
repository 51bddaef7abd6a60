use memo_runtime::memoize;

#[derive(Clone, Hash, PartialEq, Eq)]
struct Word<'a>(&'a str);

#[memoize]
fn length(word: Word<'_>) -> usize { word.0.len() }

#[memoize(handle)]
async fn count<'a>(words: &[Word<'a>]) -> usize { words.len() }

#[memoize]
fn total(prices: &std::collections::HashMap<&str, u32>) -> u32 { prices.values().sum() }

#[memoize(key = (word, times))]
fn repeat(word: &Word<'_>, times: usize) -> String { word.0.repeat(times) }

fn main() {}
