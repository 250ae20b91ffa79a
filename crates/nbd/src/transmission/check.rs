//! Which requests are refused, and with which error.

use crate::Disk;
use crate::negotiation::Terms;
use crate::wire::{Command, Errno, Failure, Flags, MAX_PAYLOAD, Request};

pub(super) fn check(request: &Request, disk: &Disk<'_>, terms: Terms) -> Result<(), Failure> {
    use Command::{BlockStatus, Disconnect, Flush, Read, Trim, Unknown, Write, WriteZeroes};
    let refuse = |errno, why: &str| Err(Failure::new(errno, why));
    let past_end = request.range().end > disk.size();
    match request.command {
        Unknown(number) => refuse(Errno::Invalid, &format!("unknown command {number}")),
        _ if request.has_stray_flags() => refuse(Errno::Invalid, "a flag does not fit the command"),
        Flush | Disconnect => Ok(()),
        Read | Write if request.len > MAX_PAYLOAD => refuse(Errno::Invalid, &too_long(request)),
        Write | WriteZeroes | Trim if disk.is_read_only() => {
            refuse(Errno::NotPermitted, "the disk is read-only")
        }
        Write | WriteZeroes if past_end => refuse(Errno::NoSpace, "past the end of the disk"),
        _ if past_end => refuse(Errno::Invalid, "past the end of the disk"),
        WriteZeroes if request.has(Flags::NO_HOLE) && request.has(Flags::FAST_ZERO) => {
            refuse(Errno::NotSupported, "only a hole is faster than a write")
        }
        BlockStatus if !terms.allocation => refuse(Errno::Invalid, "no context is selected"),
        BlockStatus if request.len == 0 => refuse(Errno::Invalid, "an empty range has no status"),
        Read | Write | WriteZeroes | Trim | BlockStatus => Ok(()),
    }
}

pub(super) fn too_long(request: &Request) -> String {
    format!("a request of {} bytes is over the limit of {MAX_PAYLOAD}", request.len)
}
