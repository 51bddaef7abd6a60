//! Splits a line into columns.

/// How the columns of a log are separated.
#[derive(Clone, Copy, PartialEq)]
pub enum Separator {
    Tabs,
    Semicolons,
    Commas,
    /// Any run of spaces and tabs.
    Spaces,
    /// Spaces, which count even inside quotes. The columns then have the numbers that `awk` and
    /// `cut` give them, so the time is the 4th and the path is the 7th.
    AccessLog,
}

impl Separator {
    /// In the order in which to try them. A column is more likely to contain the later ones.
    pub const ALL: [Self; 5] =
        [Self::AccessLog, Self::Tabs, Self::Semicolons, Self::Commas, Self::Spaces];

    pub fn name(self) -> &'static str {
        match self {
            Self::Tabs => "tabs",
            Self::Semicolons => "semicolons",
            Self::Commas => "commas",
            Self::Spaces | Self::AccessLog => "spaces",
        }
    }

    /// Whether `line` looks as if its columns were separated like this.
    pub fn fits(self, line: &str) -> bool {
        match self {
            // A bracketed time, and then a quoted request.
            Self::AccessLog => line.contains(" [") && line.contains("] \""),
            Self::Commas if line.contains([';', '\t']) && has_only_decimal_commas(line) => false,
            _ => self.split(line).is_ok_and(|columns| columns.len() > 1),
        }
    }

    /// The columns of `line`, without their quotes and the spaces around them.
    pub fn split(self, line: &str) -> Result<Vec<String>, String> {
        let mut columns = match self {
            Self::Tabs => return split_outside_quotes(line, &['\t']),
            Self::Semicolons => return split_outside_quotes(line, &[';']),
            Self::Commas => return split_outside_quotes(line, &[',']),
            Self::Spaces => split_outside_quotes(line.trim(), &[' ', '\t'])?,
            Self::AccessLog => line.split_whitespace().map(str::to_owned).collect(),
        };
        extend_to_closing_mark(&mut columns, '[', ']');
        if self == Self::AccessLog {
            extend_to_closing_mark(&mut columns, '"', '"');
        }
        Ok(columns)
    }
}

/// Whether each comma in `line` is followed by a digit, as in `12,5;home`.
fn has_only_decimal_commas(line: &str) -> bool {
    line.split(',').skip(1).all(|after| after.starts_with(|c: char| c.is_ascii_digit()))
}

fn split_outside_quotes(line: &str, separators: &[char]) -> Result<Vec<String>, String> {
    // A run of spaces separates only once, but a run of other separators has empty columns in it.
    let is_padding = |c: char| c == ' ' || (separators.contains(&' ') && c == '\t');
    let mut columns = Vec::new();
    let mut rest = line;
    loop {
        rest = rest.trim_start_matches(is_padding);
        let mut column = String::new();
        if let Some(quoted) = rest.strip_prefix('"') {
            let unclosed = || format!("the quote in column {} is not closed", columns.len() + 1);
            (column, rest) = read_quoted(quoted).ok_or_else(unclosed)?;
        }
        let end = rest.find(separators).unwrap_or(rest.len());
        column += rest[..end].trim_end();
        columns.push(column);
        if end == rest.len() {
            return Ok(columns);
        }
        rest = &rest[end + 1..];
    }
}

/// Returns the text up to the closing quote, and what follows that. Two quotes stand for one.
fn read_quoted(mut rest: &str) -> Option<(String, &str)> {
    let mut text = String::new();
    loop {
        let (before, after) = rest.split_once('"')?;
        text += before;
        let Some(after_second) = after.strip_prefix('"') else { return Some((text, after)) };
        text.push('"');
        rest = after_second;
    }
}

/// Makes each word that starts with `open` hold all the words up to `close`, as in
/// `[10/Oct/2025:13:55:36 -0700]`. The later words remain, so no column changes its number.
fn extend_to_closing_mark(words: &mut [String], open: char, close: char) {
    let mut opened_at = None;
    for index in 0..words.len() {
        if opened_at.is_none() && words[index].starts_with(open) {
            opened_at = Some(index);
        }
        if words[index].ends_with(close) {
            let start = opened_at.take().unwrap_or(index);
            words[start] = words[start..=index].join(" ");
        }
    }
}
