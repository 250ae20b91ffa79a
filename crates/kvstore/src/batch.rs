//! Batches, and their encoding.

use std::fmt;

use crate::{Error, Prefix, Result};

const SET: u8 = 1;
const REMOVE: u8 = 2;
const REMOVE_RANGE: u8 = 3;
const MERGE: u8 = 4;

/// Changes that a store applies in order, all or none.
///
/// # Format
///
/// A batch is one flat buffer that may be written to disk, so its encoding is fixed. It is a run
/// of operations with no header, and two batches end to end are a batch.
///
/// | Operation | Byte 0 | Byte 1 | Fields |
/// |---|---|---|---|
/// | set | 1 | prefix | key, value |
/// | remove | 2 | prefix | key |
/// | remove range | 3 | prefix | first, end; `first < end` |
/// | merge | 4 | prefix | key, operand |
///
/// A field is its length and then its bytes. The length is unsigned LEB128 in its shortest form:
/// seven bits a byte, lowest first, with the top bit set on all bytes but the last. There is no
/// version or checksum; those belong to the record that holds the batch.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Batch {
    /// Always well formed.
    bytes: Vec<u8>,
}

/// One change in a [`Batch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Op<'a> {
    /// Gives a key a value.
    Set {
        /// The table.
        prefix: Prefix,
        /// The key.
        key: &'a [u8],
        /// Its new value.
        value: &'a [u8],
    },
    /// Removes a key, if it is there.
    Remove {
        /// The table.
        prefix: Prefix,
        /// The key.
        key: &'a [u8],
    },
    /// Removes the keys in `first..end`.
    RemoveRange {
        /// The table.
        prefix: Prefix,
        /// The lowest key to go.
        first: &'a [u8],
        /// The lowest key above `first` to stay.
        end: &'a [u8],
    },
    /// Combines an operand with a key's value.
    Merge {
        /// The table, which selects the operator.
        prefix: Prefix,
        /// The key.
        key: &'a [u8],
        /// What to combine; it becomes the value if the key has none.
        operand: &'a [u8],
    },
}

impl Op<'_> {
    /// The table that it changes.
    pub fn prefix(self) -> Prefix {
        let (Self::Set { prefix, .. }
        | Self::Remove { prefix, .. }
        | Self::RemoveRange { prefix, .. }
        | Self::Merge { prefix, .. }) = self;
        prefix
    }
}

impl Batch {
    /// An empty batch.
    pub const fn new() -> Self {
        Self { bytes: Vec::new() }
    }

    /// An empty batch with room for `bytes` of encoded operations.
    pub fn with_capacity(bytes: usize) -> Self {
        Self { bytes: Vec::with_capacity(bytes) }
    }

    /// Takes back what [`Batch::as_bytes`] gave, checking that it is well formed.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self> {
        let mut rest = &bytes[..];
        while !rest.is_empty() {
            let offset = bytes.len() - rest.len();
            take_op(&mut rest).ok_or(Error::BadBatch { offset })?;
        }
        Ok(Self { bytes })
    }

    /// Gives `key` a value.
    pub fn set(&mut self, prefix: Prefix, key: &[u8], value: &[u8]) {
        self.push(SET, prefix, [key, value]);
    }

    /// Removes `key`, if it is there.
    pub fn remove(&mut self, prefix: Prefix, key: &[u8]) {
        self.push(REMOVE, prefix, [key]);
    }

    /// Removes the keys in `first..end`. An empty or reversed range adds nothing to the batch.
    pub fn remove_range(&mut self, prefix: Prefix, first: &[u8], end: &[u8]) {
        if first < end {
            self.push(REMOVE_RANGE, prefix, [first, end]);
        }
    }

    /// Combines `operand` with the value of `key`, by the prefix's operator. If the key has no
    /// value, the operand becomes its value.
    pub fn merge(&mut self, prefix: Prefix, key: &[u8], operand: &[u8]) {
        self.push(MERGE, prefix, [key, operand]);
    }

    /// Adds the operations of `other` after these.
    pub fn append(&mut self, other: &Batch) {
        self.bytes.extend_from_slice(&other.bytes);
    }

    /// Drops all operations and keeps the buffer.
    pub fn clear(&mut self) {
        self.bytes.clear();
    }

    /// Whether there are no operations.
    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    /// The encoded operations.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The operations, in order.
    pub fn iter(&self) -> Ops<'_> {
        Ops { rest: &self.bytes }
    }

    fn push<const N: usize>(&mut self, tag: u8, prefix: Prefix, fields: [&[u8]; N]) {
        // One reservation, so that a small batch does not grow field by field.
        let payload: usize = fields.iter().map(|field| field.len()).sum();
        self.bytes.reserve(2 + N + payload);
        self.bytes.extend_from_slice(&[tag, prefix.byte()]);
        for field in fields {
            let mut len = field.len();
            while len >= 0x80 {
                self.bytes.push(len as u8 | 0x80);
                len >>= 7;
            }
            self.bytes.push(len as u8);
            self.bytes.extend_from_slice(field);
        }
    }
}

impl fmt::Debug for Batch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_list().entries(self).finish()
    }
}

impl<'a> IntoIterator for &'a Batch {
    type Item = Op<'a>;
    type IntoIter = Ops<'a>;

    fn into_iter(self) -> Ops<'a> {
        self.iter()
    }
}

/// The operations of a [`Batch`], in order.
#[derive(Clone, Debug)]
pub struct Ops<'a> {
    rest: &'a [u8],
}

impl<'a> Iterator for Ops<'a> {
    type Item = Op<'a>;

    #[inline]
    fn next(&mut self) -> Option<Op<'a>> {
        take_op(&mut self.rest)
    }
}

#[inline]
fn take_op<'a>(rest: &mut &'a [u8]) -> Option<Op<'a>> {
    let tag = *rest.split_off_first()?;
    let prefix = Prefix::try_from(*rest.split_off_first()?).ok()?;
    let key = take_field(rest)?;
    match tag {
        SET => Some(Op::Set { prefix, key, value: take_field(rest)? }),
        REMOVE => Some(Op::Remove { prefix, key }),
        REMOVE_RANGE => {
            let end = take_field(rest)?;
            (key < end).then_some(Op::RemoveRange { prefix, first: key, end })
        }
        MERGE => Some(Op::Merge { prefix, key, operand: take_field(rest)? }),
        _ => None,
    }
}

#[inline]
fn take_field<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let mut len = 0u64;
    // Nine bytes hold 63 bits, which is the longest that a slice can be.
    for shift in (0..63).step_by(7) {
        let byte = *rest.split_off_first()?;
        if byte == 0 && shift > 0 {
            return None;
        }
        len |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return rest.split_off(..usize::try_from(len).ok()?);
        }
    }
    None
}
