//! Reads block traces, as a stream and in bounded memory.
//!
//! The [`Format`] is told from the first lines. A file may have a header, a title, comments after
//! `#`, empty rows, any line ending and any letter case. Columns may be separated by commas, semicolons,
//! bars, tabs or spaces. Under a header with the format's own names they may be in any order. Times are
//! not kept.
//!
//! ```
//! use bluestore_workload::trace::{Action, Format, Trace};
//!
//! let mut trace = Trace::new("1538323200,16,8,1,1627\n".as_bytes())?;
//! assert_eq!(trace.format(), Format::Tencent);
//! let request = trace.next().unwrap()?;
//! assert_eq!((request.action, request.range), (Action::Write, 8192..12288));
//! # Ok::<(), bluestore_workload::Error>(())
//! ```

mod blkparse;
mod columns;
mod iolog;
mod lines;
mod request;

use std::io::Read;

use self::blkparse::Blkparse;
use self::columns::Columns;
use self::iolog::Iolog;
use self::lines::{Line, Lines};
pub use self::request::{Action, Format, Request};
use crate::error::Result;

/// The format is told from this many lines.
const HEAD_LINES: usize = 256;

/// The requests of a trace, in order. An error names its line, and is the last item.
#[derive(Debug)]
pub struct Trace<R> {
    parser: Parser,
    head: std::vec::IntoIter<Line>,
    rest: Lines<R>,
    has_failed: bool,
}

#[derive(Debug)]
enum Parser {
    Iolog(Iolog),
    Blkparse(Blkparse),
    Columns(Columns),
}

impl<R: Read> Trace<R> {
    /// Reads far enough to tell the format.
    pub fn new(input: R) -> Result<Self> {
        let mut rest = Lines::new(input)?;
        let mut head = rest.by_ref().take(HEAD_LINES).collect::<Result<Vec<_>>>()?;
        let parser = if let Some(iolog) = Iolog::detect(&head)? {
            Parser::Iolog(iolog)
        } else if let Some(blkparse) = Blkparse::detect(&head) {
            Parser::Blkparse(blkparse)
        } else {
            Parser::Columns(Columns::detect(&mut head)?)
        };
        Ok(Self { parser, head: head.into_iter(), rest, has_failed: false })
    }

    /// What the file was found to be.
    pub fn format(&self) -> Format {
        match &self.parser {
            Parser::Iolog(_) => Format::Iolog,
            Parser::Blkparse(_) => Format::Blkparse,
            Parser::Columns(columns) => columns.format(),
        }
    }

    fn read_next(&mut self) -> Result<Option<Request>> {
        while let Some(line) = self.head.next().map(Ok).or_else(|| self.rest.next()).transpose()? {
            let parsed = match &self.parser {
                Parser::Iolog(iolog) => iolog.parse(&line.text),
                Parser::Blkparse(blkparse) => blkparse.parse(&line.text),
                Parser::Columns(columns) => columns.parse(&line.text),
            };
            if let Some(request) = parsed.map_err(|why| line.error(why))? {
                return Ok(Some(request));
            }
        }
        Ok(None)
    }
}

impl<R: Read> Iterator for Trace<R> {
    type Item = Result<Request>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.has_failed {
            return None;
        }
        self.read_next().inspect_err(|_| self.has_failed = true).transpose()
    }
}
