use memo_runtime::memoize;

struct Shop;

impl Shop {
    #[memoize(handle)]
    fn tax() -> u32 { 20 }
}

fn main() {}
