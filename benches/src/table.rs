//! Rows of figures, each judged against its best peer and printed as Markdown.

use std::ops::Range;

/// The unit of a hit ratio. In every other unit, a lower figure is better.
pub const PERCENT: &str = "%";

/// The part that a figure plays in the comparison.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// The figure that is judged.
    Ours,
    /// A figure that ours is judged against.
    Peer,
    /// Shown in italics for scale, and never the best peer.
    Reference,
}

/// What our figure has to reach.
#[derive(Clone, Copy, Debug)]
pub enum Target {
    /// The row has no target, and is only for information.
    None,
    /// The best peer's figure divided by ours is at least this.
    Ratio(f64),
    /// Our figure minus the best peer's is at least this.
    Points(f64),
    /// Ours is at least this.
    AtLeast(f64),
    /// Ours is at most this.
    AtMost(f64),
    /// Ours is at most this, or else no more than the best peer's.
    AtMostOrPeer(f64),
}

/// One contestant's figure.
#[derive(Clone, Debug)]
pub struct Cell {
    /// The heading of its column.
    pub column: &'static str,
    /// Whether the figure is ours, a peer's or only for scale.
    pub role: Role,
    /// The measurement, in the row's unit.
    pub figure: f64,
    /// The percentage of calls that hit, where that explains the figure.
    pub hits: Option<f64>,
}

/// One case.
#[derive(Clone, Debug)]
pub struct Row {
    /// What was measured.
    pub name: String,
    /// The unit of every figure.
    pub unit: &'static str,
    /// What our figure has to reach.
    pub target: Target,
    /// The figures, best first.
    pub cells: Vec<Cell>,
    /// The figure that ours is judged against.
    pub best_peer: Option<Cell>,
}

impl Row {
    /// Makes a row. If several cells name the same column, the best of them is shown.
    pub fn new(name: &str, unit: &'static str, target: Target, mut cells: Vec<Cell>) -> Self {
        let sign = if unit == PERCENT { -1.0 } else { 1.0 };
        cells.sort_by(|a, b| (sign * a.figure).total_cmp(&(sign * b.figure)));
        let best_peer = cells.iter().find(|cell| cell.role == Role::Peer).cloned();
        Self { name: name.to_owned(), unit, target, cells, best_peer }
    }

    /// Makes a row from each contestant's cells, one for each round.
    ///
    /// Our figure is the median of our samples. When the machine changes speed, two medians may
    /// come from different speeds, but the samples of one round seldom do. So each other sample is
    /// first scaled by the factor that brings our sample of its round to our median.
    ///
    /// ```
    /// use memo_benches::table::{Cell, Role, Row, Target};
    ///
    /// let cells = |column, role, figures: [f64; 3]| {
    ///     figures.map(|figure| Cell { column, role, figure, hits: None }).to_vec()
    /// };
    /// // The machine slows down in the middle of the second round.
    /// let ours = cells("a", Role::Ours, [10.0, 10.0, 20.0]);
    /// let near = cells("b", Role::Peer, [9.0, 18.0, 18.0]);
    /// let far = cells("c", Role::Peer, [15.0, 15.0, 30.0]);
    /// let row = Row::of_rounds("hit", "ns", Target::Ratio(1.0), &[ours, near, far]);
    /// assert_eq!(row.pair(), Some((10.0, 9.0)));
    /// assert_eq!((row.ratio(), row.met()), (Some(0.9), Some(false)));
    /// ```
    pub fn of_rounds(name: &str, unit: &'static str, target: Target, all: &[Vec<Cell>]) -> Self {
        let ours = all.iter().find(|rounds| rounds[0].role == Role::Ours);
        let mut scales = vec![1.0; all.first().map_or(0, Vec::len)];
        if let Some(ours) = ours
            && unit != PERCENT
            && ours.iter().all(|cell| cell.figure > 0.0)
        {
            let usual = median(ours.iter().map(|cell| cell.figure).collect());
            scales = ours.iter().map(|cell| usual / cell.figure).collect();
        }
        let sum_up = |rounds: &Vec<Cell>| {
            let scaled = rounds.iter().zip(&scales).map(|(cell, scale)| cell.figure * scale);
            let hits: Option<Vec<f64>> = rounds.iter().map(|cell| cell.hits).collect();
            Cell { figure: median(scaled.collect()), hits: hits.map(median), ..rounds[0] }
        };
        Self::new(name, unit, target, all.iter().map(sum_up).collect())
    }

    /// The best figure in a column.
    pub fn cell(&self, column: &str) -> Option<&Cell> {
        self.cells.iter().find(|cell| cell.column == column)
    }

    /// Our figure, if it was measured.
    pub fn ours(&self) -> Option<f64> {
        Some(self.cells.iter().find(|cell| cell.role == Role::Ours)?.figure)
    }

    /// Our figure and the best peer's as they are printed, if both were measured.
    pub fn pair(&self) -> Option<(f64, f64)> {
        Some((as_printed(self.ours()?), as_printed(self.best_peer.as_ref()?.figure)))
    }

    /// How many times better than the best peer we are: above 1 is a win.
    pub fn ratio(&self) -> Option<f64> {
        let (ours, peer) = self.pair()?;
        Some(if self.unit == PERCENT { ours / peer } else { peer / ours })
    }

    /// Our lead over the best peer, as text.
    pub fn lead(&self) -> Option<String> {
        let (ours, peer) = self.pair()?;
        Some(match self.unit {
            PERCENT => format!("{:+.1} points", ours - peer),
            _ => format!("{:.2}×", self.ratio()?),
        })
    }

    /// Whether the target is met, if there is one and the figures that it needs were measured.
    pub fn met(&self) -> Option<bool> {
        match self.target {
            Target::None => None,
            Target::Ratio(least) => Some(self.ratio()? >= least),
            Target::Points(least) => self.pair().map(|(ours, peer)| ours - peer >= least),
            Target::AtLeast(least) => Some(self.ours()? >= least),
            Target::AtMost(most) => Some(self.ours()? <= most),
            Target::AtMostOrPeer(most) => Some(self.ours()? <= most || self.ratio()? >= 1.0),
        }
    }

    fn texts(&self, columns: &[&str]) -> Vec<String> {
        let figure = |cell: &Cell| {
            let hits = cell.hits.map(|hits| format!(" ({hits:.1}%)"));
            let text = rounded(cell.figure) + &hits.unwrap_or_default();
            match cell.role {
                Role::Reference => format!("*{text}*"),
                Role::Ours | Role::Peer => text,
            }
        };
        let target = match self.target {
            Target::None => String::new(),
            Target::Ratio(least) => format!("≥ {least:.2}×"),
            Target::Points(least) => format!("≥ {least:+} points"),
            Target::AtLeast(least) => format!("≥ {least} {}", self.unit),
            Target::AtMost(most) => format!("≤ {most} {}", self.unit),
            Target::AtMostOrPeer(most) => format!("≤ {most} {}, or ≥ 1×", self.unit),
        };
        let met = self.met().map_or("", |met| if met { "yes" } else { "**no**" });

        let mut texts = vec![self.name.clone(), self.unit.to_owned()];
        texts.extend(columns.iter().map(|c| self.cell(c).map(figure).unwrap_or_default()));
        texts.extend([self.lead().unwrap_or_default(), target, met.to_owned()]);
        texts
    }
}

fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// A figure to three significant digits, or whole from 100 up, with three decimals at most.
pub fn rounded(figure: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].into_iter().filter(|&limit| figure < limit).count();
    if figure == 0.0 { "0".into() } else { format!("{figure:.decimals$}") }
}

/// The number that [`rounded`] prints. Ratios are made from these, so that a reader can check them.
pub fn as_printed(figure: f64) -> f64 {
    rounded(figure).parse().expect("a printed number can be read")
}

/// The rows as a Markdown table, padded so that it also reads in a terminal.
///
/// ```
/// use memo_benches::table::{Cell, Role, Row, Target, markdown};
///
/// let cell = |column, role, figure| Cell { column, role, figure, hits: None };
/// let cells = vec![cell("a", Role::Ours, 2.0), cell("b", Role::Peer, 9.0), cell("b", Role::Peer, 5.0)];
/// let table = markdown(&[Row::new("hit", "ns", Target::Ratio(3.0), cells)]);
/// assert!(table.contains("2.50×") && table.contains("**no**"));
/// ```
pub fn markdown(rows: &[Row]) -> String {
    let mut cells: Vec<&Cell> = rows.iter().flat_map(|row| &row.cells).collect();
    cells.sort_by_key(|cell| (cell.role as u8, cell.column));
    let mut columns = Vec::new();
    for cell in cells {
        if !columns.contains(&cell.column) {
            columns.push(cell.column);
        }
    }

    let heading = [&["case", "unit"], &columns[..], &["to best peer", "target", "met"]].concat();
    let mut lines = vec![heading.iter().map(ToString::to_string).collect::<Vec<_>>()];
    lines.extend(rows.iter().map(|row| row.texts(&columns)));
    padded(lines, 2..columns.len() + 3)
}

/// Makes a Markdown table of `lines`, of which the first is the heading. The columns in `figures`
/// are aligned to the right.
pub fn padded(mut lines: Vec<Vec<String>>, figures: Range<usize>) -> String {
    let widths: Vec<usize> = (0..lines[0].len())
        .map(|i| lines.iter().map(|line| line[i].chars().count()).fold(3, usize::max))
        .collect();
    let is_figure = |i| figures.contains(&i);
    let rule = |(i, width)| "-".repeat(width - 1) + if is_figure(i) { ":" } else { "-" };
    lines.insert(1, widths.iter().copied().enumerate().map(rule).collect());

    let mut table = String::new();
    for line in lines {
        for (i, (text, &width)) in line.iter().zip(&widths).enumerate() {
            table += &match is_figure(i) {
                true => format!("| {text:>width$} "),
                false => format!("| {text:<width$} "),
            };
        }
        table += "|\n";
    }
    table
}
