//! Reads a file as numbered lines of text.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, BufReader, Bytes, Read};

pub struct Line {
    /// It counts from 1, and includes the blank lines.
    pub number: u64,
    /// Each byte that is not UTF-8 is read as Latin-1, so that distinct keys stay distinct.
    pub text: String,
    pub is_utf8: bool,
}

/// The lines that are not blank. A line may end in LF, CRLF or CR.
pub struct Lines {
    bytes: Bytes<BufReader<Box<dyn Read + Send>>>,
    count: u64,
    after_cr: bool,
    /// A terminal would wait for more if it were read after its end.
    has_ended: bool,
}

impl Lines {
    pub fn open(file: &OsStr) -> io::Result<Self> {
        let source: Box<dyn Read + Send> = match file.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => Box::new(File::open(file)?),
        };
        let bytes = BufReader::new(source).bytes();
        Ok(Self { bytes, count: 0, after_cr: false, has_ended: false })
    }

    pub fn next_line(&mut self) -> io::Result<Option<Line>> {
        while !self.has_ended {
            let bytes = self.read_to_line_end()?;
            self.count += 1;
            // Files joined by `cat` may have a byte-order mark on any line.
            let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
            let mut line = Line { number: self.count, text: String::new(), is_utf8: true };
            for chunk in bytes.utf8_chunks() {
                line.text += chunk.valid();
                line.text.extend(chunk.invalid().iter().copied().map(char::from));
                line.is_utf8 &= chunk.invalid().is_empty();
            }
            if !line.text.trim().is_empty() {
                return Ok(Some(line));
            }
        }
        Ok(None)
    }

    fn read_to_line_end(&mut self) -> io::Result<Vec<u8>> {
        let mut line = Vec::new();
        for byte in &mut self.bytes {
            let byte = byte?;
            match (std::mem::replace(&mut self.after_cr, byte == b'\r'), byte) {
                (true, b'\n') => {}
                (_, b'\n' | b'\r') => return Ok(line),
                _ => line.push(byte),
            }
        }
        self.has_ended = true;
        Ok(line)
    }
}
