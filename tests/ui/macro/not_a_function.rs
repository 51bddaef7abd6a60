use memo_runtime::memoize;

#[memoize]
struct Point;

trait Shape {
    #[memoize]
    fn area(&self) -> f64;
}

fn main() {
    let _ = Point;
}
