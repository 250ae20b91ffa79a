//! The default output of `blkparse`, as its manual describes it:
//!
//! ```text
//! device  CPU  sequence  time  process  event  RWBS  sector + sectors  [command]
//! 8,0     3    1         0.0   697      Q      W     223490 + 8        [kjournald]
//! ```

use super::lines::Line;
use super::request::{Action, Parsed, SECTOR, expected, number, request};

/// A request shows up as it is queued, issued and completed, and must be taken once. The queued ones
/// are what the layer above asked for, before the kernel merged them.
const EVENTS: [&str; 3] = ["Q", "D", "C"];

#[derive(Debug)]
pub(super) struct Blkparse {
    event: &'static str,
}

impl Blkparse {
    pub(super) fn detect(head: &[Line]) -> Option<Self> {
        let events = head.iter().filter_map(|line| {
            let mut words = line.text.split_whitespace();
            words.next().filter(|first| is_device(first)).and_then(|_| words.nth(4))
        });
        let events: Vec<_> = events.collect();
        let occurs = |event: &&str| events.iter().any(|it| it.eq_ignore_ascii_case(event));
        let event = EVENTS.into_iter().find(occurs).unwrap_or(EVENTS[0]);
        (!events.is_empty()).then_some(Self { event })
    }

    pub(super) fn parse(&self, line: &str) -> Parsed {
        let words: Vec<_> = line.split_whitespace().collect();
        let (device, event, rwbs, rest) = match words[..] {
            [device, _, _, _, _, event, rwbs, ref rest @ ..] if is_device(device) => {
                (device, event, rwbs.to_ascii_uppercase(), rest)
            }
            _ if is_summary(line) => return Ok(None),
            _ => return Err("expected an event in blkparse's default format".into()),
        };
        if !event.eq_ignore_ascii_case(self.event) {
            return Ok(None);
        }
        let (offset, len) = match *rest {
            [sector, "+", sectors, _, ..] => {
                (number("sector", sector, SECTOR)?, number("size", sectors, SECTOR)?)
            }
            // A request with no data, or a SCSI command.
            [note, ..] | [_, note, ..] if note.starts_with(['[', '(']) => (0, 0),
            _ => return Err("expected SECTOR + SECTORS [COMMAND] after the event".into()),
        };
        // An F comes first for a flush before the request. Letters after the action do not matter.
        let after_flush = rwbs.strip_prefix('F');
        let action = match after_flush.unwrap_or(&rwbs).chars().next() {
            _ if len == 0 && after_flush.is_some() => Action::Flush,
            _ if len == 0 => return Ok(None),
            Some('R') => Action::Read,
            Some('W') => Action::Write,
            Some('D') => Action::Trim,
            Some('N') => return Ok(None),
            _ => return Err(expected("RWBS field", &rwbs, "a read, a write or a discard")),
        };
        request(device, action, offset, len)
    }
}

/// Whether `word` is a major and a minor number.
fn is_device(word: &str) -> bool {
    word.split_once(',').is_some_and(|(a, b)| a.parse::<u32>().and(b.parse::<u32>()).is_ok())
}

/// Whether `line` is one of the statistics or notes that `blkparse` prints around the events.
fn is_summary(line: &str) -> bool {
    let is_a_note = line.to_ascii_lowercase().starts_with("input file");
    let is_a_process = line.ends_with(')');
    is_a_note || is_a_process || (line.starts_with(char::is_alphabetic) && line.contains(':'))
}
