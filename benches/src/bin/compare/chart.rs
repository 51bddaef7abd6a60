//! Draws our lead over the best peer in each case, as bars on a logarithmic scale.

use memo_benches::table::{PERCENT, Row, Target, rounded};

const WIDTH: f64 = 1000.0;
const LINE: f64 = 19.0;
/// The x coordinates at which the names end, a ratio of 1 lies, and the figures start.
const NAMES: f64 = 300.0;
const LEVEL: f64 = 470.0;
const FIGURES: f64 = 730.0;
/// The width of a factor of two, and the ratios at which bars are cut off.
const OCTAVE: f64 = 52.0;
const RANGE: (f64, f64) = (0.125, 16.0);
const MET: &str = "#2a78b8";
const MISSED: &str = "#d9662b";

/// The chart of every row whose target is a lead over the best peer.
pub fn svg(tables: &[(&str, Vec<Row>)]) -> String {
    let mut body = String::new();
    let top = 78.0;
    let mut y = top;
    for (section, rows) in tables {
        let bars: Vec<_> = rows.iter().filter_map(|row| Some((row, goal(row)?))).collect();
        if bars.is_empty() {
            continue;
        }
        y += LINE + 6.0;
        body += &text(16.0, y, r#"font-weight="bold" font-size="13""#, section);
        for (row, goal) in bars {
            y += LINE;
            body += &bar(row, goal, y).unwrap_or_default();
        }
    }

    let height = y + 20.0;
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{WIDTH}\" height=\"{height}\" \
         viewBox=\"0 0 {WIDTH} {height}\" font-family=\"sans-serif\" font-size=\"12\" fill=\"#222\">\n\
         <rect width=\"100%\" height=\"100%\" fill=\"#fff\"/>\n"
    );
    let title = "memo-runtime against the best peer in each case";
    let legend = "Further right is better. A black tick marks the target: blue bars meet it, orange ones do not.";
    svg += &text(16.0, 26.0, r#"font-weight="bold" font-size="16""#, title);
    svg += &text(16.0, 46.0, "", legend);
    svg += &text(FIGURES, top - 4.0, "", "ours vs the best peer");
    for ratio in (-3..4).map(|power| 2f64.powi(power)) {
        let colour = if ratio == 1.0 { "#777" } else { "#e2e2e2" };
        svg += &rect(x(ratio) - 0.5, top + 2.0, 1.0, y - top + 4.0, colour);
        svg += &text(x(ratio), top - 4.0, r#"text-anchor="middle""#, &format!("{ratio}×"));
    }
    svg + &body + "</svg>\n"
}

/// The ratio that meets the row's target, or `None` if the row is not drawn. Among the hit ratios,
/// only the mean is drawn.
fn goal(row: &Row) -> Option<f64> {
    let (_, peer) = row.pair()?;
    match row.target {
        Target::Ratio(least) => Some(least),
        Target::AtLeast(least) => Some(least / peer),
        _ => None,
    }
}

fn bar(row: &Row, goal: f64, y: f64) -> Option<String> {
    let (end, peer) = (x(row.ratio()?), row.best_peer.as_ref()?);
    let colour = if row.met()? { MET } else { MISSED };
    let (ours, theirs) = (rounded(row.ours()?), rounded(peer.figure));
    let space = if row.unit == PERCENT { "" } else { " " };
    let figures = format!("{ours} vs {theirs}{space}{} ({})", row.unit, peer.column);
    let parts = [
        text(NAMES, y, r#"text-anchor="end""#, &row.name),
        rect(end.min(LEVEL), y - 11.0, (end - LEVEL).abs(), 13.0, colour),
        rect(x(goal) - 1.0, y - 13.0, 2.0, 17.0, "#000"),
        text(end.max(x(goal)).max(LEVEL) + 6.0, y, "", &row.lead()?),
        text(FIGURES, y, r##"fill="#555""##, &figures),
    ];
    Some(parts.concat())
}

fn x(ratio: f64) -> f64 {
    LEVEL + OCTAVE * ratio.clamp(RANGE.0, RANGE.1).log2()
}

fn text(x: f64, y: f64, attributes: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x=\"{x:.1}\" y=\"{y}\" {attributes}>{words}</text>\n")
}

fn rect(x: f64, y: f64, width: f64, height: f64, colour: &str) -> String {
    format!(
        "<rect x=\"{x:.1}\" y=\"{y}\" width=\"{width:.1}\" height=\"{height}\" fill=\"{colour}\"/>\n"
    )
}
