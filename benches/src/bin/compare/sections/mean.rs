//! The rows that sum up a table.

use memo_benches::table::{Cell, Role, Row, Target};

use crate::contestants::OURS;

/// Makes a row of two geometric means: of our figures, and of the best peer's figure in each case.
/// Their ratio has to reach `least`. Returns no row if a figure is missing.
pub fn geometric_mean(rows: &[Row], least: Option<f64>) -> Vec<Row> {
    let mean = |figure: fn(&Row) -> Option<f64>| {
        let logs: Option<f64> = rows.iter().map(|row| Some(figure(row)?.ln())).sum();
        Some((logs? / rows.len() as f64).exp())
    };
    let (Some(ours), Some(peers)) = (mean(Row::ours), mean(|row| Some(row.pair()?.1))) else {
        return Vec::new();
    };
    let cell = |column, role, figure| Cell { column, role, figure, hits: None };
    let cells = vec![cell(OURS, Role::Ours, ours), cell("best of each", Role::Peer, peers)];
    vec![Row::new("geometric mean", "ns", least.map_or(Target::None, Target::Ratio), cells)]
}

/// Makes a row of each column's mean, if there are any `rows`. They must all have the same columns.
pub fn arithmetic_mean(name: &str, target: Target, rows: &[Row]) -> Option<Row> {
    let first = rows.first()?;
    let count = rows.len() as f64;
    let mean = |cell: &Cell| {
        let column = || rows.iter().filter_map(|row| row.cell(cell.column));
        let figure: f64 = column().map(|cell| cell.figure / count).sum();
        let hits: Option<f64> = column().map(|cell| Some(cell.hits? / count)).sum();
        Cell { figure, hits, ..*cell }
    };
    Some(Row::new(name, first.unit, target, first.cells.iter().map(mean).collect()))
}
