//! A geometry type whose properties are cached in its own fields.
//!
//! `cargo run --example geometry`

use memo_runtime::{Last, Slot, memoize};

type Point = (f64, f64);

#[derive(Clone, Debug, Default, PartialEq)]
struct Polygon {
    corners: Vec<Point>,
    radians: f64,
    perimeter: Slot<f64>,
    width: Last<(f64, usize), f64>,
}

impl Polygon {
    /// Computed once for each polygon, until `add_corner` clears it.
    #[memoize(cache = self.perimeter)]
    fn perimeter(&self) -> f64 {
        println!("  (computing the perimeter)");
        let next = self.corners.iter().cycle().skip(1);
        let sides = self.corners.iter().zip(next);
        sides.map(|(a, b)| (b.0 - a.0).hypot(b.1 - a.1)).sum()
    }

    /// The width once turned by `radians`. Corners are only ever added, so the key changes
    /// whenever the answer may, and nothing has to clear it.
    #[memoize(cache = self.width, key = (self.radians, self.corners.len()))]
    fn width(&self) -> f64 {
        println!("  (computing the width)");
        let (sin, cos) = self.radians.sin_cos();
        let xs = || self.corners.iter().map(|(x, y)| x * cos - y * sin);
        xs().reduce(f64::max).unwrap_or(0.0) - xs().reduce(f64::min).unwrap_or(0.0)
    }

    fn add_corner(&mut self, corner: Point) {
        self.corners.push(corner);
        self.perimeter.clear();
    }
}

fn describe(title: &str, polygon: &Polygon) {
    println!("{title}");
    let (perimeter, width) = (polygon.perimeter(), polygon.width());
    println!("  perimeter {perimeter:.1}, width {width:.1}");
}

fn main() {
    let mut polygon =
        Polygon { corners: vec![(0.0, 0.0), (4.0, 0.0), (4.0, 3.0)], ..Polygon::default() };
    describe("A triangle", &polygon);
    describe("The same again", &polygon);

    polygon.radians = 90_f64.to_radians();
    describe("Turned a quarter", &polygon);

    polygon.add_corner((0.0, 3.0));
    describe("With a fourth corner", &polygon);

    let copy = polygon.clone();
    assert_eq!(copy, polygon, "cached values take no part in equality");
    describe("A clone, which is equal but starts empty", &copy);
}
