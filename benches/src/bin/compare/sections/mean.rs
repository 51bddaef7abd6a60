//! The row that sums up a table of times.

use memo_benches::table::{Cell, Role, Row, Target};

use crate::contestants::OURS;

/// Makes a row of three geometric means: of our figures, of the best peer's figure in each case,
/// and of the ratios. The mean of the ratios has to reach `least`. Returns no row if a figure is
/// missing.
pub fn geometric_mean(rows: &[Row], least: Option<f64>) -> Vec<Row> {
    let mean = |figure: fn(&Row) -> Option<f64>| {
        let logs: Option<f64> = rows.iter().map(|row| Some(figure(row)?.ln())).sum();
        Some((logs? / rows.len() as f64).exp())
    };
    let (Some(ours), Some(peers)) = (mean(Row::ours), mean(|row| Some(row.pair()?.1))) else {
        return Vec::new();
    };
    let cell = |column, role, figure| Cell { column, role, figure, hits: None };
    let target = least.map_or(Target::None, Target::Ratio);
    vec![Row {
        best_peer: Some(cell("best of each case", Role::Peer, peers)),
        paired: mean(Row::ratio),
        ..Row::new("geometric mean", "ns", target, vec![cell(OURS, Role::Ours, ours)])
    }]
}
