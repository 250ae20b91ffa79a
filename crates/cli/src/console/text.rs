//! Paths, sizes and counts as people read them, and text that cannot command the terminal.
//!
//! Names come from archives, folders and stores that others made, and reach a message through
//! libraries that quote them as they are. So all text passes through here as it is printed.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use bluestore::Escaped;
use indicatif::{HumanBytes, HumanCount};

/// A path on one line, whatever its bytes.
pub(crate) fn escaped(path: &Path) -> Escaped<'_> {
    Escaped::new(path.as_os_str().as_bytes())
}

/// A size for both people and exact comparison.
pub(crate) fn bytes(count: u64) -> String {
    match count {
        ..1024 => HumanBytes(count).to_string(),
        _ => format!("{} ({count} bytes)", HumanBytes(count)),
    }
}

pub(crate) fn counted(count: u64, noun: &str) -> String {
    format!("{} {noun}{}", HumanCount(count), if count == 1 { "" } else { "s" })
}

/// `text` with every control character as `\xNN`, so that it is also a single line.
pub(super) fn escape_line(text: &str) -> String {
    replace(text, char::is_control, as_hex)
}

/// Like [`escape_line`], but keeps the newlines and tabs that lay a report out.
pub(super) fn escape_report(text: &str) -> String {
    replace(text, |char| char.is_control() && !matches!(char, '\n' | '\t'), as_hex)
}

/// The same JSON value, without the control characters that JSON lets a string hold unescaped.
pub(super) fn escape_json(text: &str) -> String {
    let as_code = |char| format!("\\u{:04x}", u32::from(char));
    replace(text, |char| char.is_control() && char > ' ', as_code)
}

fn as_hex(char: char) -> String {
    Escaped::new(char.encode_utf8(&mut [0; 4]).as_bytes()).to_string()
}

fn replace(text: &str, is_unsafe: fn(char) -> bool, spell: fn(char) -> String) -> String {
    let mut safe = String::with_capacity(text.len());
    for char in text.chars() {
        match is_unsafe(char) {
            true => safe += &spell(char),
            false => safe.push(char),
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_reports_layout_survives() {
        let text = "é\\\x1b[2J\r\u{9b}\x7f\t\n";
        assert_eq!(escape_line(text), r"é\\x1b[2J\x0d\xc2\x9b\x7f\x09\x0a");
        assert_eq!(escape_report(text), "é\\\\x1b[2J\\x0d\\xc2\\x9b\\x7f\t\n");
    }
}
