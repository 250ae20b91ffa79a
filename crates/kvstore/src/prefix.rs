//! Prefixes, and the stored keys made from them.

use std::fmt;

/// Names a table of keys: any byte but NUL, by custom a letter.
///
/// A key is stored as its prefix, a NUL, and the key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, derive_more::Debug)]
#[debug("Prefix({self})")]
pub struct Prefix(u8);

impl Prefix {
    /// The prefix `letter`. For a byte that is not a constant, use [`Prefix::try_from`].
    ///
    /// # Panics
    ///
    /// If `letter` is NUL.
    pub const fn new(letter: u8) -> Self {
        assert!(letter != 0, "NUL is not a prefix");
        Self(letter)
    }

    /// The byte that the table's stored keys start with.
    pub const fn byte(self) -> u8 {
        self.0
    }

    pub(crate) fn stored_key(self, key: &[u8]) -> Vec<u8> {
        [&[self.0, 0], key].concat()
    }

    /// [`Prefix::stored_key`] without an allocation.
    #[cfg(feature = "rocksdb")]
    pub(crate) fn stored_key_in<'a>(self, buffer: &'a mut Vec<u8>, key: &[u8]) -> &'a [u8] {
        buffer.clear();
        buffer.extend_from_slice(&[self.0, 0]);
        buffer.extend_from_slice(key);
        buffer
    }

    /// The stored key at which a scan up to `end`, or to the end of the table, stops.
    pub(crate) fn stored_end(self, end: Option<&[u8]>) -> Vec<u8> {
        end.map_or_else(|| vec![self.0, 1], |end| self.stored_key(end))
    }
}

/// Takes a stored key apart. `None` if it belongs to no table.
pub(crate) fn split_stored_key(stored: &[u8]) -> Option<(Prefix, &[u8])> {
    match stored {
        [letter @ 1..=u8::MAX, 0, key @ ..] => Some((Prefix(*letter), key)),
        _ => None,
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.escape_ascii().fmt(f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stored_key_is_prefix_nul_key() {
        let prefix = Prefix::new(b'O');
        assert_eq!(prefix.stored_key(b"name"), b"O\0name");
        assert_eq!(split_stored_key(b"O\0name"), Some((prefix, &b"name"[..])));
        assert_eq!(split_stored_key(b"Oname"), None);
    }
}
