//! A spreadsheet in which a change to one cell recomputes only the cells that depend on it.
//!
//! `cargo run --example spreadsheet`

use std::collections::BTreeMap;
use std::sync::Mutex;

use memo_runtime::memoize;

/// A formula is a sum of products, of numbers and the names of cells.
static FORMULAS: Mutex<BTreeMap<&str, &str>> = Mutex::new(BTreeMap::new());
static RECOMPUTED: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Nothing here lists which cell needs which. `track` notes the calls that each run makes.
#[memoize(track, handle)]
fn value(cell: &str) -> f64 {
    let formula = FORMULAS.lock().unwrap().get(cell).copied().unwrap_or("0");
    let factor = |text: &str| text.trim().parse().unwrap_or_else(|_| value(text.trim()));
    let result = formula.split('+').map(|term| term.split('*').map(factor).product::<f64>()).sum();
    RECOMPUTED.lock().unwrap().push(cell.to_owned());
    result
}

fn set(cell: &'static str, formula: &'static str) {
    FORMULAS.lock().unwrap().insert(cell, formula);
    value::invalidate(cell);
}

fn show_total() {
    let total = value("total");
    let cells = std::mem::take(&mut *RECOMPUTED.lock().unwrap());
    println!(
        "  recomputed: {}",
        if cells.is_empty() { "nothing".into() } else { cells.join(", ") }
    );
    println!("  total = {total}");
}

fn main() {
    let sheet = [
        ("price", "25"),
        ("quantity", "4"),
        ("rate", "0.2"),
        ("shipping", "12"),
        ("net", "price * quantity"),
        ("tax", "net * rate"),
        ("total", "net + tax + shipping"),
    ];
    for (cell, formula) in sheet {
        println!("{cell:>8}: {formula}");
        set(cell, formula);
    }
    show_total();

    // Once `tax` is a plain number, nothing depends on `rate`.
    for (cell, formula) in [("shipping", "8"), ("quantity", "5"), ("tax", "0"), ("rate", "0.1")] {
        println!("set {cell} to {formula}");
        set(cell, formula);
        show_total();
    }
}
