//! The bytes of an archive, and the position in them.

use std::collections::VecDeque;
use std::io::{self, BufReader, Read};

use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;

use crate::{Error, Result};

/// The size of a header, and what content is padded to.
pub(crate) const BLOCK: u64 = 512;
const BUFFER: usize = 256 << 10;
/// The longest name or value that is held in memory.
const MAX_TEXT: u64 = 1 << 20;

pub(super) struct Input<'r> {
    peeked: VecDeque<u8>,
    rest: BufReader<Box<dyn Read + 'r>>,
    position: u64,
}

impl<'r> Input<'r> {
    pub(super) fn new(source: impl Read + 'r) -> Self {
        let rest = BufReader::with_capacity(BUFFER, Box::new(source) as _);
        Self { peeked: VecDeque::new(), rest, position: 0 }
    }

    fn source(&mut self) -> impl Read {
        (&mut self.peeked).chain(&mut self.rest)
    }

    /// How many bytes have been taken.
    pub(super) fn position(&self) -> u64 {
        self.position
    }

    /// Takes a block, or what is left if that is less.
    pub(super) fn up_to_a_block(&mut self) -> Result<Vec<u8>> {
        let mut block = Vec::with_capacity(BLOCK as usize);
        self.source().take(BLOCK).read_to_end(&mut block).map_err(Error::Read)?;
        self.position += block.len() as u64;
        Ok(block)
    }

    /// Like [`up_to_a_block`](Self::up_to_a_block), but leaves the bytes to be taken again.
    pub(super) fn peek(&mut self) -> Result<Vec<u8>> {
        let block = self.up_to_a_block()?;
        self.position -= block.len() as u64;
        self.peeked.extend(&block);
        Ok(block)
    }

    pub(super) fn fill(&mut self, buffer: &mut [u8]) -> Result<()> {
        self.position += buffer.len() as u64;
        self.source().read_exact(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => Error::Truncated,
            _ => Error::Read(error),
        })
    }

    pub(super) fn byte(&mut self) -> Result<u8> {
        let mut byte = [0];
        self.fill(&mut byte).map(|()| byte[0])
    }

    /// These can go to the device without a copy.
    pub(super) fn data(&mut self, len: u64) -> Result<Bytes> {
        let mut data = AlignedBuf::zeroed(len as usize);
        self.fill(&mut data).map(|()| data.freeze())
    }

    pub(super) fn text(&mut self, len: u64) -> Result<Vec<u8>> {
        if len > MAX_TEXT {
            return Err(Error::Damaged("an entry has an overlong header"));
        }
        let mut text = vec![0; len as usize];
        self.fill(&mut text).map(|()| text)
    }

    /// Takes a decimal number and the byte that ends it. `None` if there is none, or it is too large.
    pub(super) fn decimal(&mut self) -> Result<(Option<u64>, u8)> {
        let (mut digits, mut byte) = (String::new(), self.byte()?);
        while byte.is_ascii_digit() && digits.len() < 64 {
            digits.push(byte.into());
            byte = self.byte()?;
        }
        Ok((digits.parse().ok(), byte))
    }

    /// Passes over all that is before `position`.
    pub(super) fn skip_to(&mut self, position: u64) -> Result<()> {
        let len = position.saturating_sub(self.position);
        let skipped = io::copy(&mut self.source().take(len), &mut io::sink());
        self.position += skipped.map_err(Error::Read)?;
        if self.position < position { Err(Error::Truncated) } else { Ok(()) }
    }
}
