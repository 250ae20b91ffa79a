//! The processes that have a file open, and the files that the kernel swaps to, as far as `/proc`
//! lets this process see them.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::{fs, iter};

use super::stack::Node;
use crate::User;

pub(super) enum Openers {
    /// Only this process and those that started it, which may have made the file for it.
    Ours {
        descriptors: usize,
    },
    Other(User),
}

/// Looks at every descriptor of every process, so it is not for each mount.
pub(super) fn openers(nodes: &[Node]) -> Openers {
    // Not `getpid`: `/proc` may count in another PID namespace.
    let this = fs::read_link("/proc/self").ok().and_then(|id| id.to_str()?.parse().ok());
    let ours: Vec<u32> = iter::successors(this, |&id| status(id, "PPid:")?.parse().ok()).collect();
    let mut descriptors = 0;
    for id in entries("/proc").filter_map(|entry| entry.file_name().to_str()?.parse().ok()) {
        let open = entries(&format!("/proc/{id}/fd")).filter_map(|entry| Node::at(entry.path()));
        let count = open.filter(|node| nodes.contains(node)).count();
        if count > 0 && !ours.contains(&id) {
            let name = status(id, "Name:").unwrap_or_default();
            return Openers::Other(User::Process { id, name });
        }
        descriptors += count;
    }
    Openers::Ours { descriptors }
}

fn entries(folder: &str) -> impl Iterator<Item = fs::DirEntry> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten()
}

fn status(id: u32, field: &str) -> Option<String> {
    let status = fs::read(format!("/proc/{id}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    status.lines().find_map(|line| Some(line.strip_prefix(field)?.trim().to_owned()))
}

/// Whether the kernel swaps to any of them.
pub(super) fn has_swap(nodes: &[Node]) -> bool {
    let table = fs::read("/proc/swaps").unwrap_or_default();
    swap_files(&table).filter_map(Node::at).any(|swap| nodes.contains(&swap))
}

/// The first column, under its heading.
fn swap_files(table: &[u8]) -> impl Iterator<Item = OsString> {
    let rows = table.split(|&byte| byte == b'\n').skip(1);
    rows.filter_map(|row| row.split(|&byte| byte == b' ').next()).map(unescape)
}

/// The kernel writes white space and backslashes as a backslash and three octal digits.
fn unescape(mut text: &[u8]) -> OsString {
    let mut name = Vec::new();
    loop {
        let (byte, rest) = match text {
            [b'\\', a @ b'0'..=b'3', b @ b'0'..=b'7', c @ b'0'..=b'7', rest @ ..] => {
                ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest)
            }
            [byte, rest @ ..] => (*byte, rest),
            [] => return OsString::from_vec(name),
        };
        name.push(byte);
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_are_read_with_their_spaces_and_backslashes() {
        let table = b"Filename\t\tType\n/swap    file\t8\n/my\\040swap\\134040 file\t8";
        assert_eq!(swap_files(table).collect::<Vec<_>>(), ["/swap", "/my swap\\040"]);
    }
}
