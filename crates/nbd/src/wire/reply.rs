//! A reply of the transmission phase.

use bytes::{BufMut, Bytes};

use super::{ALLOCATION_ID, MAX_STRING, Request};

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

pub(crate) struct Failure {
    errno: Errno,
    message: String,
}

impl Failure {
    pub(crate) fn new(errno: Errno, message: impl ToString) -> Self {
        let mut message = message.to_string();
        message.truncate(message.floor_char_boundary(MAX_STRING));
        Self { errno, message }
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
            (Self::Structured, Err(Failure { errno, message })) => {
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
