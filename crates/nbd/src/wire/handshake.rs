//! The messages of fixed newstyle negotiation.

use std::io::{self, Read};

use bytes::{Buf, BufMut};

use super::{MAX_PAYLOAD, violation};

const OPTION_MAGIC: &[u8; 8] = b"IHAVEOPT";
const REPLY_MAGIC: u64 = 0x0003_e889_0455_65a9;

const FIXED_NEWSTYLE: u16 = 1 << 0;
const NO_ZEROES: u16 = 1 << 1;

/// Room for an export's name and many queries, all of the greatest length.
const MAX_OPTION: u32 = 64 << 10;

pub(crate) fn greeting() -> Vec<u8> {
    [&b"NBDMAGIC"[..], OPTION_MAGIC, &(FIXED_NEWSTYLE | NO_ZEROES).to_be_bytes()].concat()
}

/// Reads the client's flags, and returns how many zeros it expects after `EXPORT_NAME`.
pub(crate) fn read_client_flags(input: &mut impl Read) -> io::Result<usize> {
    let mut flags = [0; 4];
    input.read_exact(&mut flags)?;
    let flags = u32::from_be_bytes(flags);
    if flags & !u32::from(FIXED_NEWSTYLE | NO_ZEROES) != 0 {
        return Err(violation(format!("unknown client flags {flags:#x}")));
    }
    Ok(if flags & u32::from(NO_ZEROES) == 0 { 124 } else { 0 })
}

/// Which option a client has sent.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Opt(u32);

impl Opt {
    pub(crate) const EXPORT_NAME: Self = Self(1);
    pub(crate) const ABORT: Self = Self(2);
    pub(crate) const LIST: Self = Self(3);
    pub(crate) const INFO: Self = Self(6);
    pub(crate) const GO: Self = Self(7);
    pub(crate) const STRUCTURED_REPLY: Self = Self(8);
    pub(crate) const LIST_META_CONTEXT: Self = Self(9);
    pub(crate) const SET_META_CONTEXT: Self = Self(10);

    /// Reads an option and its data.
    pub(crate) fn read(input: &mut impl Read) -> io::Result<(Self, Vec<u8>)> {
        let mut header = [0; 16];
        input.read_exact(&mut header)?;
        let mut fields =
            header.strip_prefix(OPTION_MAGIC).ok_or_else(|| violation("bad option magic"))?;
        let (option, len) = (Self(fields.get_u32()), fields.get_u32());
        if len > MAX_OPTION {
            let what = format!("an option of {len} bytes is over the limit of {MAX_OPTION}");
            return Err(violation(what));
        }
        let mut data = vec![0; len as usize];
        input.read_exact(&mut data)?;
        Ok((option, data))
    }

    pub(crate) fn reply(self, reply: &OptReply) -> Vec<u8> {
        let (kind, data): (u32, Vec<u8>) = match reply {
            OptReply::Ack => (1, Vec::new()),
            OptReply::Server(name) => (2, numbered(name.len() as u32, name.as_bytes())),
            OptReply::Export(export) => (3, [&[0, 0], &export.encode()[..]].concat()),
            OptReply::Name(name) => (3, [&[0, 1], name.as_bytes()].concat()),
            OptReply::BlockSizes => {
                let least_preferred_most = [1, 4096, MAX_PAYLOAD].map(u32::to_be_bytes);
                (3, [&[0, 3], least_preferred_most.as_flattened()].concat())
            }
            OptReply::Context { id, name } => (4, numbered(*id, name)),
            OptReply::Refused(refusal, why) => (1 << 31 | *refusal as u32, why.as_bytes().to_vec()),
        };
        let mut bytes = REPLY_MAGIC.to_be_bytes().to_vec();
        bytes.put_u32(self.0);
        bytes.put_u32(kind);
        bytes.extend(numbered(data.len() as u32, &data));
        bytes
    }
}

fn numbered(number: u32, bytes: &[u8]) -> Vec<u8> {
    [&number.to_be_bytes(), bytes].concat()
}

pub(crate) enum OptReply {
    Ack,
    /// An entry of `LIST`.
    Server(String),
    // The three kinds of information that `INFO` and `GO` give.
    Export(Export),
    Name(String),
    BlockSizes,
    Context {
        id: u32,
        name: &'static [u8],
    },
    Refused(Refusal, &'static str),
}

#[derive(Clone, Copy)]
pub(crate) enum Refusal {
    Unsupported = 1,
    Invalid = 3,
    UnknownExport = 6,
}

/// What a client must know of a disk to use it.
pub(crate) struct Export {
    pub(crate) size: u64,
    pub(crate) read_only: bool,
    pub(crate) structured: bool,
}

impl Export {
    const HAS_FLAGS: u16 = 1 << 0;
    const READ_ONLY: u16 = 1 << 1;
    const FLUSH: u16 = 1 << 2;
    const FUA: u16 = 1 << 3;
    const TRIM: u16 = 1 << 5;
    const WRITE_ZEROES: u16 = 1 << 6;
    const DONT_FRAGMENT: u16 = 1 << 7;
    const MULTI_CONN: u16 = 1 << 8;
    const FAST_ZERO: u16 = 1 << 11;

    pub(crate) fn encode(&self) -> Vec<u8> {
        let always = Self::HAS_FLAGS | Self::FLUSH | Self::FUA | Self::MULTI_CONN;
        let changes = Self::TRIM | Self::WRITE_ZEROES | Self::FAST_ZERO;
        let access = if self.read_only { Self::READ_ONLY } else { changes };
        let framing = if self.structured { Self::DONT_FRAGMENT } else { 0 };
        [&self.size.to_be_bytes()[..], &(always | access | framing).to_be_bytes()].concat()
    }
}

/// The export that an `INFO` or `GO` names. What it asks to know is only checked for length,
/// since a server may tell more than it is asked.
pub(crate) fn parse_info(mut data: &[u8]) -> Option<&[u8]> {
    let name = take_string(&mut data)?;
    let requests = data.try_get_u16().ok()?;
    (data.len() == 2 * usize::from(requests)).then_some(name)
}

/// The export and the queries of a `LIST_META_CONTEXT` or `SET_META_CONTEXT`.
pub(crate) fn parse_queries(mut data: &[u8]) -> Option<(&[u8], Vec<&[u8]>)> {
    let name = take_string(&mut data)?;
    let count = data.try_get_u32().ok()?;
    let queries = (0..count).map(|_| take_string(&mut data)).collect::<Option<_>>()?;
    data.is_empty().then_some((name, queries))
}

fn take_string<'a>(data: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = data.try_get_u32().ok()?;
    data.split_off(..len as usize)
}
