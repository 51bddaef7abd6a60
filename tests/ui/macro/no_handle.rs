use memo_runtime::memoize;

struct Shop;

impl Shop {
    #[memoize(handle)]
    fn price(&self) -> u32 { 1 }

    const TAX: u32 = 20;

    #[memoize(handle)]
    fn tax() -> u32 { Self::TAX }
}

#[memoize(handle)]
fn size<T>() -> usize { size_of::<T>() }

#[memoize(handle)]
fn hidden() -> impl Clone { 1 }

#[memoize(store = DISK, name = "align")]
fn align<T>() -> usize { align_of::<T>() }

fn main() {}
