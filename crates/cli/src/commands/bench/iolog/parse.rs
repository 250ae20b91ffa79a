//! Reads what fio's `write_iolog` wrote, in version 2 or 3.

use std::collections::BTreeMap;
use std::io::{BufRead, Read};
use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};
use bluestore::Limit;

const MAX_LINE: u64 = 8 << 10;
const MAX_LEN: u64 = 64 << 20;

/// A file is known by its number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read(u64, Range<u64>),
    Write(u64, Range<u64>),
    Trim(u64, Range<u64>),
    Sync,
}

/// Times and waits are left out.
pub(super) fn parse(mut input: impl BufRead) -> Result<Vec<Action>> {
    let mut next_line = || {
        let mut line = Vec::new();
        (&mut input)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .context("cannot read the iolog")?;
        ensure!((line.len() as u64) < MAX_LINE, "the iolog has a line of {MAX_LINE} bytes or more");
        Ok((!line.is_empty()).then(|| String::from_utf8_lossy(&line).into_owned()))
    };
    let first = next_line()?.unwrap_or_default();
    let has_times = match first.trim_start_matches('\u{feff}').trim() {
        "fio version 2 iolog" => false,
        "fio version 3 iolog" => true,
        _ => bail!("this is not an iolog of version 2 or 3: fio writes one with --write_iolog"),
    };
    let (mut files, mut actions) = (BTreeMap::new(), Vec::new());
    for number in 2u64.. {
        let Some(line) = next_line()? else { break };
        let words: Vec<_> = line.split_whitespace().collect();
        if let Some(words) = words.get(has_times.into()..).filter(|_| !words.is_empty()) {
            actions.extend(
                action(words, &mut files).with_context(|| format!("line {number} of the iolog"))?,
            );
        }
    }
    Ok(actions)
}

fn action(words: &[&str], files: &mut BTreeMap<String, u64>) -> Result<Option<Action>> {
    let (file, make, offset, len): (_, fn(u64, Range<u64>) -> Action, _, _) = match *words {
        [_, "add" | "open" | "close"] | [_, "wait", _, _] => return Ok(None),
        [_, "sync" | "datasync", _, _] => return Ok(Some(Action::Sync)),
        [file, "read", offset, len] => (file, Action::Read, offset, len),
        [file, "write", offset, len] => (file, Action::Write, offset, len),
        [file, "trim", offset, len] => (file, Action::Trim, offset, len),
        _ => bail!(
            "expected FILE add|open|close, or FILE read|write|trim|sync|datasync|wait OFFSET LENGTH"
        ),
    };
    let numbers = offset.parse::<u64>().ok().zip(len.parse::<u64>().ok());
    let (offset, len) = numbers.context("the offset and the length must be numbers of bytes")?;
    Limit::ObjectSize.check(offset.saturating_add(len))?;
    let next = files.len() as u64;
    let action = make(*files.entry(file.to_owned()).or_insert(next), offset..offset + len);
    ensure!(
        len <= MAX_LEN || matches!(action, Action::Trim(..)),
        "a request is longer than 64 MiB"
    );
    Ok(Some(action))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_give_the_same_actions() {
        let lines = [
            "a add",
            "a open",
            "a write 4096 512",
            "b read 0 1",
            "a wait 5 0",
            "a trim 0 9",
            "b sync 0 0",
        ];
        let expected = [
            Action::Write(0, 4096..4608),
            Action::Read(1, 0..1),
            Action::Trim(0, 0..9),
            Action::Sync,
        ];
        for (version, time, end) in [(2, "", "\n"), (3, "17 ", "\r\n\r\n")] {
            let body = lines.map(|line| format!("{time}{line}")).join(end);
            let log = format!("fio version {version} iolog{end}{body}");
            assert_eq!(parse(log.as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for line in [
            "a write 1",
            "a write -1 1",
            "a jump 0 0",
            "a read 0 99999999999",
            "a trim 18446744073709551615 2",
        ] {
            let error =
                parse(format!("fio version 2 iolog\na add\n{line}\n").as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), "line 3 of the iolog");
        }
    }
}
