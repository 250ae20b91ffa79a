//! The protocol's messages and their bytes: those of the transmission phase here, and those of the
//! [`handshake`] apart. Every number is big-endian.

pub(crate) mod handshake;

use std::io;
use std::ops::Range;

use bytes::{Buf, BufMut, Bytes};

/// The longest read or write: the size that the protocol tells clients is always safe.
pub(crate) const MAX_PAYLOAD: u32 = 32 << 20;

/// The protocol's limit on names and messages.
pub(crate) const MAX_STRING: usize = 4096;

/// The one metadata context, and the number that this server gives it.
pub(crate) const ALLOCATION: &[u8] = b"base:allocation";
pub(crate) const ALLOCATION_ID: u32 = 1;

/// A fault of the client's that the connection cannot go on after.
pub(crate) fn violation(what: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what.into())
}

const REQUEST_MAGIC: u32 = 0x2560_9513;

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
        if bytes.get_u32() != REQUEST_MAGIC {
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

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;

/// Marks a reply's last chunk. No reply here has more than one.
const DONE: u16 = 1;

const CHUNK_NONE: u16 = 0;
const CHUNK_DATA: u16 = 1;
const CHUNK_STATUS: u16 = 5;
const CHUNK_ERROR: u16 = 1 << 15 | 1;

const HOLE_OF_ZEROS: u32 = 0b11;

/// The protocol's own numbers, whatever the system's are.
#[derive(Clone, Copy)]
pub(crate) enum Errno {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    NoSpace = 28,
    NotSupported = 95,
    Shutdown = 108,
}

#[derive(Clone)]
pub(crate) struct Failure {
    errno: Errno,
    message: String,
    /// The store has given no answer, so the change may have been made.
    pub(crate) is_timeout: bool,
}

impl Failure {
    pub(crate) fn new(errno: Errno, message: impl ToString) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(MAX_STRING));
        Self { errno, message, is_timeout: false }
    }
}

/// What a request that succeeded gives back.
pub(crate) enum Answer {
    Done,
    Data(Bytes),
    Status(Vec<Run>),
}

/// A stretch of the disk, and its length.
#[derive(Clone, Copy)]
pub(crate) enum Run {
    Data(u32),
    Hole(u32),
}

/// The form of replies that the client has agreed to.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Framing {
    #[default]
    Simple,
    Structured,
}

/// In two parts, so that a read's data is not copied.
pub(crate) struct Reply {
    pub(crate) head: Vec<u8>,
    pub(crate) data: Bytes,
}

impl Framing {
    pub(crate) fn reply(self, request: &Request, outcome: Result<Answer, Failure>) -> Reply {
        let simple = |errno: u32, data| {
            let mut head = Vec::with_capacity(16);
            head.put_u32(SIMPLE_MAGIC);
            head.put_u32(errno);
            head.put_u64(request.cookie);
            Reply { head, data }
        };
        let chunk = |kind, fields: &[u8], data: Bytes| {
            let mut head = Vec::with_capacity(20 + fields.len());
            head.put_u32(STRUCTURED_MAGIC);
            head.put_u16(DONE);
            head.put_u16(kind);
            head.put_u64(request.cookie);
            head.put_u32((fields.len() + data.len()) as u32);
            head.put_slice(fields);
            Reply { head, data }
        };
        match (self, outcome) {
            (_, Ok(Answer::Done)) => simple(0, Bytes::new()),
            (Self::Simple, Ok(Answer::Data(data))) => simple(0, data),
            (Self::Simple, Err(failure)) => simple(failure.errno as u32, Bytes::new()),
            // A data chunk must not be empty.
            (Self::Structured, Ok(Answer::Data(data))) if data.is_empty() => {
                chunk(CHUNK_NONE, &[], data)
            }
            (Self::Structured, Ok(Answer::Data(data))) => {
                chunk(CHUNK_DATA, &request.offset.to_be_bytes(), data)
            }
            (Self::Structured, Err(Failure { errno, message, .. })) => {
                let mut fields = (errno as u32).to_be_bytes().to_vec();
                fields.put_u16(message.len() as u16);
                chunk(CHUNK_ERROR, &fields, message.into())
            }
            // Only a client with structured replies can have selected the context.
            (_, Ok(Answer::Status(runs))) => {
                let descriptors = runs.into_iter().flat_map(|run| match run {
                    Run::Data(len) => [len, 0],
                    Run::Hole(len) => [len, HOLE_OF_ZEROS],
                });
                let data = descriptors.flat_map(u32::to_be_bytes).collect();
                chunk(CHUNK_STATUS, &ALLOCATION_ID.to_be_bytes(), data)
            }
        }
    }
}
