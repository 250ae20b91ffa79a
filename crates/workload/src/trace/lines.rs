//! A file's lines that are neither empty nor comments, with their numbers.

use std::io::{BufRead, BufReader, Chain, Cursor, Read};

use crate::error::{Error, Result};

const MAX_LINE: usize = 8 << 10;

/// Files that are taken for traces, by how they start, and what to do about each.
const NOT_TEXT: [(&[u8], &str); 9] = [
    (b"\x1f\x8b", "compressed: unpack it with `gzip -d`, or `tar xf` if it is a tar"),
    (b"\xfd7zXZ\0", "compressed: unpack it with `xz -d`"),
    (b"\x28\xb5\x2f\xfd", "compressed: unpack it with `zstd -d`"),
    (b"BZh9", "compressed: unpack it with `bzip2 -d`"),
    (b"PK\x03\x04", "a zip archive or a spreadsheet: unpack it, or save it as CSV"),
    (b"\xff\xfe", "in UTF-16: save it as UTF-8"),
    (b"\xfe\xff", "in UTF-16: save it as UTF-8"),
    (b"\x07\x74\x61\x65", "blktrace's binary output: turn it into text with `blkparse`"),
    (b"\x65\x61\x74\x07", "blktrace's binary output: turn it into text with `blkparse`"),
];

#[derive(Debug)]
pub(super) struct Line {
    number: u64,
    /// Without space at either end.
    pub(super) text: String,
}

impl Line {
    pub(super) fn error(&self, why: String) -> Error {
        Error::BadLine { number: self.number, why }
    }
}

#[derive(Debug)]
pub(super) struct Lines<R> {
    input: BufReader<Chain<Cursor<Vec<u8>>, R>>,
    /// Of the line that is read next.
    number: u64,
    /// Whether a line feed now would be the second half of a line's end.
    follows_return: bool,
    bytes: Vec<u8>,
}

impl<R: Read> Lines<R> {
    pub(super) fn new(mut input: R) -> Result<Self> {
        let mut start = Vec::new();
        input.by_ref().take(8).read_to_end(&mut start)?;
        if let Some((_, what)) = NOT_TEXT.iter().find(|(magic, _)| start.starts_with(magic)) {
            return Err(Error::NotATrace(format!("the trace is {what}")));
        }
        let input = BufReader::with_capacity(64 << 10, Cursor::new(start).chain(input));
        Ok(Self { input, number: 1, follows_return: false, bytes: Vec::new() })
    }

    /// Reads a line into `bytes`. It ends at LF, CR LF or CR. Returns false if there is none.
    fn read_line(&mut self) -> Result<bool> {
        self.bytes.clear();
        loop {
            let buffer = self.input.fill_buf()?;
            let Some(&first) = buffer.first() else { return Ok(!self.bytes.is_empty()) };
            if std::mem::take(&mut self.follows_return) && first == b'\n' {
                self.input.consume(1);
                continue;
            }
            let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r' | 0));
            let (len, last) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
            self.bytes.extend_from_slice(&buffer[..len]);
            self.input.consume(len + usize::from(end.is_some()));
            let why = match last {
                Some(0) => "it has a NUL byte, so the file is binary or in UTF-16",
                _ if self.bytes.len() > MAX_LINE => "it is longer than the limit of 8 KiB",
                Some(last) => {
                    self.follows_return = last == b'\r';
                    return Ok(true);
                }
                None => continue,
            };
            return Err(Error::BadLine { number: self.number, why: why.into() });
        }
    }

    fn read_next(&mut self) -> Result<Option<Line>> {
        while self.read_line()? {
            self.number += 1;
            let text = String::from_utf8_lossy(&self.bytes);
            let text = text.trim_start_matches('\u{feff}').trim();
            // A spreadsheet saves an empty row as its separators.
            let is_empty = text.chars().all(|it| it.is_whitespace() || ",;|\"".contains(it));
            if !is_empty && !is_comment(text) {
                return Ok(Some(Line { number: self.number - 1, text: text.to_owned() }));
            }
        }
        Ok(None)
    }
}

/// A row that starts with a spreadsheet's error, such as `#DIV/0!` or `#N/A`, is none.
fn is_comment(line: &str) -> bool {
    let first = line.split([',', ';', '|', '\t', ' ']).next().unwrap_or_default();
    line.starts_with('#') && !first.ends_with(['!', '?']) && first != "#N/A"
}

impl<R: Read> Iterator for Lines<R> {
    type Item = Result<Line>;

    fn next(&mut self) -> Option<Self::Item> {
        self.read_next().transpose()
    }
}
