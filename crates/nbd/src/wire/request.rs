//! A request of the transmission phase.

use std::io;
use std::ops::Range;

use bytes::Buf;

use super::violation;

const MAGIC: u32 = 0x2560_9513;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Command {
    Read,
    Write,
    Disconnect,
    Flush,
    Trim,
    WriteZeroes,
    BlockStatus,
    Unknown(u16),
}

#[derive(Clone, Copy)]
pub(crate) struct Flags(u16);

impl Flags {
    /// Force unit access: answer only when the change is durable.
    pub(crate) const FUA: Self = Self(1 << 0);
    pub(crate) const NO_HOLE: Self = Self(1 << 1);
    const DONT_FRAGMENT: Self = Self(1 << 2);
    pub(crate) const ONLY_ONE: Self = Self(1 << 3);
    pub(crate) const FAST_ZERO: Self = Self(1 << 4);
}

#[derive(Clone, Copy)]
pub(crate) struct Request {
    flags: Flags,
    pub(crate) command: Command,
    /// The client's name for the request, which the reply repeats.
    pub(crate) cookie: u64,
    pub(crate) offset: u64,
    pub(crate) len: u32,
}

impl Request {
    /// The length on the wire. A write's data follows.
    pub(crate) const LEN: usize = 28;

    pub(crate) fn parse(bytes: &[u8; Self::LEN]) -> io::Result<Self> {
        let mut bytes = &bytes[..];
        if bytes.get_u32() != MAGIC {
            return Err(violation("bad request magic"));
        }
        let flags = Flags(bytes.get_u16());
        let command = match bytes.get_u16() {
            0 => Command::Read,
            1 => Command::Write,
            2 => Command::Disconnect,
            3 => Command::Flush,
            4 => Command::Trim,
            6 => Command::WriteZeroes,
            7 => Command::BlockStatus,
            other => Command::Unknown(other),
        };
        let (cookie, offset, len) = (bytes.get_u64(), bytes.get_u64(), bytes.get_u32());
        Ok(Self { flags, command, cookie, offset, len })
    }

    pub(crate) fn has(&self, flag: Flags) -> bool {
        self.flags.0 & flag.0 != 0
    }

    /// Whether it has a flag that means nothing for its command. FUA is allowed on all.
    pub(crate) fn has_stray_flags(&self) -> bool {
        let own = match self.command {
            Command::Read => Flags::DONT_FRAGMENT.0,
            Command::WriteZeroes => Flags::NO_HOLE.0 | Flags::FAST_ZERO.0,
            Command::BlockStatus => Flags::ONLY_ONE.0,
            _ => 0,
        };
        self.flags.0 & !(own | Flags::FUA.0) != 0
    }

    /// An end that would overflow is past every disk's all the same.
    pub(crate) fn range(&self) -> Range<u64> {
        self.offset..self.offset.saturating_add(self.len.into())
    }
}
