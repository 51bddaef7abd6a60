use memo_runtime::memoize;

#[memoize]
fn push(list: &mut Vec<u32>) -> usize { list.push(1); list.len() }

struct Counter(u32);

impl Counter {
    #[memoize]
    fn next(&mut self) -> u32 { self.0 += 1; self.0 }
}

fn main() {}
