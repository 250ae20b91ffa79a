//! fio's log of requests, as the section "Trace file format" of its manual describes it.

use super::lines::Line;
use super::request::{Action, Parsed, number, request};
use crate::error::Result;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Iolog {
    /// Version 3 starts each line with one.
    has_times: bool,
}

impl Iolog {
    pub(super) fn detect(head: &[Line]) -> Result<Option<Self>> {
        let Some(first) = head.first() else { return Ok(None) };
        Self::from_header(&first.text).map_err(|why| first.error(why))
    }

    fn from_header(line: &str) -> Result<Option<Self>, String> {
        if !line.starts_with(['f', 'F']) {
            return Ok(None);
        }
        match line.to_ascii_lowercase().split_whitespace().collect::<Vec<_>>()[..] {
            ["fio", "version", "2", "iolog"] => Ok(Some(Self { has_times: false })),
            ["fio", "version", "3", "iolog"] => Ok(Some(Self { has_times: true })),
            ["fio", "version", _, "iolog"] => Err("the iolog is not of version 2 or 3".into()),
            _ => Ok(None),
        }
    }

    pub(super) fn parse(&self, line: &str) -> Parsed {
        // Each run of fio appends to the log, starting with the header.
        if Self::from_header(line)?.as_ref() == Some(self) {
            return Ok(None);
        }
        let mut words = line.split_whitespace();
        if self.has_times {
            number("time", words.next().unwrap_or_default(), 1)?;
        }
        let file = words.next().unwrap_or_default();
        let verb = words.next().unwrap_or_default().to_ascii_lowercase();
        let (action, offset, len) = match (&*verb, &words.collect::<Vec<_>>()[..]) {
            ("add" | "open" | "close", []) | ("wait", [_, _]) => return Ok(None),
            ("read", &[offset, len]) => (Action::Read, offset, len),
            ("write", &[offset, len]) => (Action::Write, offset, len),
            ("trim", &[offset, len]) => (Action::Trim, offset, len),
            ("sync" | "datasync" | "sync_file_range", &[offset, len]) => {
                (Action::Flush, offset, len)
            }
            _ => {
                return Err("expected FILE add|open|close, or \
                            FILE read|write|trim|sync|datasync|wait OFFSET LENGTH"
                    .into());
            }
        };
        request(file, action, number("offset", offset, 1)?, number("length", len, 1)?)
    }
}
