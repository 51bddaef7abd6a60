use memo_runtime::memoize;

#[derive(Clone, Hash, PartialEq, Eq)]
struct Word<'a>(&'a str);

#[memoize]
fn length(word: Word) -> usize { word.0.len() }

#[memoize]
#[allow(mismatched_lifetime_syntaxes)]
fn first(text: &str) -> Word { Word(text) }

impl<'a> Word<'a> {
    #[memoize]
    fn new(text: &'a str) -> Self { Word(text) }
}

fn main() {}
