//! Finds the key and the time in a line. The first lines of the log show how it is written.

use std::num::NonZero;
use std::time::Duration;

use crate::columns::Separator;
use crate::lines::Line;
use crate::settings::Settings;
use crate::time;

/// Headings that give a header row away even if the rows below it hold only words.
const USUAL_HEADINGS: [&str; 8] = ["id", "key", "name", "path", "query", "uri", "url", "user"];

/// What one line says.
pub struct Row {
    pub key: String,
    pub time: Option<Duration>,
}

pub struct Format {
    pub separator: Separator,
    key_column: Option<NonZero<usize>>,
    time_column: Option<NonZero<usize>>,
    /// The header row. Files that were joined by `cat` have it more than once.
    header: Option<String>,
}

impl Format {
    pub fn detect(settings: &Settings, sample: &[Line]) -> Self {
        let Settings { key_column, time_column, .. } = *settings;
        let with = |separator| Self { separator, key_column, time_column, header: None };
        // The first line has no say if there are others, because it may be a header.
        let rows = if sample.len() > 1 { &sample[1..] } else { sample };
        let holds_for_most = |test: &dyn Fn(&Line) -> bool| {
            2 * rows.iter().filter(|line| test(line)).count() > rows.len()
        };

        let mut fitting = Separator::ALL.to_vec();
        fitting.retain(|separator| holds_for_most(&|line| separator.fits(&line.text)));
        if fitting.is_empty() {
            fitting = Separator::ALL.to_vec();
            fitting.retain(|separator| sample.iter().any(|line| separator.fits(&line.text)));
        }
        let readable = fitting
            .iter()
            .find(|&&separator| holds_for_most(&|line| with(separator).read(line).is_ok()));
        // If no separator makes the lines readable, the likeliest one gives the best error.
        let mut format = with(*readable.or(fitting.first()).unwrap_or(&Separator::Commas));
        format.header = format.find_header(sample);
        format
    }

    /// Returns `None` for a header row, and for a row whose columns are all empty. An error is a
    /// sentence about the line.
    pub fn read(&self, line: &Line) -> Result<Option<Row>, String> {
        let number = line.number;
        let uses_columns = self.key_column.is_some() || self.time_column.is_some();
        // One stray byte does not spoil a log of columns. UTF-16 and compressed files have zeros.
        let is_text = if uses_columns { !line.text.contains('\0') } else { line.is_utf8 };
        if !is_text {
            return Err(format!("line {number} is not UTF-8; convert or decompress the file"));
        }
        if !uses_columns {
            return Ok(Some(Row { key: line.text.clone(), time: None }));
        }
        if self.header.as_ref() == Some(&line.text) {
            return Ok(None);
        }
        self.read_columns(&line.text).map_err(|cause| format!("line {number}: {cause}"))
    }

    fn read_columns(&self, line: &str) -> Result<Option<Row>, String> {
        let mut columns = self.separator.split(line)?;
        if columns.iter().all(String::is_empty) {
            return Ok(None);
        }
        let mut time = None;
        if let Some(number) = self.time_column {
            time = Some(time::parse(&self.take_time(&mut columns, number)?)?);
        }
        let Some(number) = self.key_column else {
            columns.retain(|column| !column.is_empty());
            if columns.is_empty() {
                return Err("there is a time, but no key beside it".into());
            }
            return Ok(Some(Row { key: columns.join("\t"), time }));
        };
        let key = &columns[self.index(&columns, number)?];
        if key.is_empty() {
            return Err(format!("column {number} has no key"));
        }
        if is_end_of_bracketed_time(key) {
            return Err(format!(
                "column {number} is the time zone; in an access log, the path is column 7"
            ));
        }
        Ok(Some(Row { key: key.clone(), time }))
    }

    /// Returns the text of the time that starts in column `number`, and empties its columns.
    fn take_time(&self, columns: &mut [String], number: NonZero<usize>) -> Result<String, String> {
        let index = self.index(columns, number)?;
        let mut text = std::mem::take(&mut columns[index]);
        if self.separator == Separator::Spaces && time::is_date(&text) {
            // A time such as `2025-10-10 13:55:36` has become two columns.
            if let Some(time_of_day) = columns.get_mut(index + 1) {
                text = format!("{text} {}", std::mem::take(time_of_day));
            }
        }
        Ok(text)
    }

    fn index(&self, columns: &[String], number: NonZero<usize>) -> Result<usize, String> {
        if number.get() > columns.len() {
            let (count, separators) = (columns.len(), self.separator.name());
            return Err(format!(
                "there is no column {number}; split on {separators}, it has {count}"
            ));
        }
        Ok(number.get() - 1)
    }

    /// The first line, if it names the columns.
    fn find_header(&self, sample: &[Line]) -> Option<String> {
        let (first, others) = sample.split_first()?;
        let headings = self.separator.split(&first.text).ok()?;
        let has_digit = |text: &String| text.contains(|c: char| c.is_ascii_digit());
        if headings.iter().any(|text| text.starts_with(|c: char| c.is_ascii_digit())) {
            return None;
        }
        if let Some(number) = self.time_column {
            let is_time = headings.get(number.get() - 1).is_some_and(has_digit);
            return (!is_time).then(|| first.text.clone());
        }

        let others = others.iter().filter(|line| line.text != first.text);
        let mut rows: Vec<Vec<String>> =
            others.filter_map(|line| self.separator.split(&line.text).ok()).collect();
        rows.retain(|row| row.iter().any(|column| !column.is_empty()));
        let mut is_header = false;
        for (index, heading) in headings.iter().enumerate() {
            let below: Vec<&String> = rows.iter().filter_map(|row| row.get(index)).collect();
            if !heading.is_empty() && below.contains(&heading) {
                return None;
            }
            let heads_numbers = !below.is_empty() && below.into_iter().all(has_digit);
            is_header |= heads_numbers && !has_digit(heading);
            is_header |= USUAL_HEADINGS.contains(&heading.to_lowercase().as_str());
        }
        is_header.then(|| first.text.clone())
    }
}

/// Whether `column` is like `-0700]`.
fn is_end_of_bracketed_time(column: &str) -> bool {
    column.len() == 6 && column.starts_with(['+', '-']) && column.ends_with(']')
}
