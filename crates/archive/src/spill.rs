//! Items of which an archive can bring as many as it likes, in bounded memory.

use std::fs::{File, Permissions};
use std::io;
use std::marker::PhantomData;
use std::ops::Range;
use std::os::unix::fs::{FileExt, PermissionsExt};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

const MEMORY: usize = if cfg!(test) { 100 } else { 16 << 20 };

/// Its newest items are in memory, and the others in a temporary file.
pub(crate) struct Spill<T> {
    file: Option<File>,
    /// The file's length.
    spilled: u64,
    tail: Vec<u8>,
    item: PhantomData<T>,
}

/// Where a [`Spill`] has an item.
pub(crate) type Place = Range<u64>;

impl<T> Default for Spill<T> {
    fn default() -> Self {
        Self { file: None, spilled: 0, tail: Vec::new(), item: PhantomData }
    }
}

impl<T: Serialize + DeserializeOwned> Spill<T> {
    pub(crate) fn push(&mut self, item: &T) -> Result<Place> {
        self.push_bytes(&postcard::to_stdvec(item).expect("plain data encodes"))
    }

    pub(crate) fn get(&self, Range { start, end }: Place) -> Result<T> {
        let decode = |bytes: &[u8]| {
            postcard::from_bytes(bytes).map_err(|error| Error::Spill(io::Error::other(error)))
        };
        let Some(file) = self.file.as_ref().filter(|_| start < self.spilled) else {
            return decode(&self.tail[(start - self.spilled) as usize..]);
        };
        let mut bytes = vec![0; (end - start) as usize];
        file.read_exact_at(&mut bytes, start).map_err(Error::Spill)?;
        decode(&bytes)
    }

    fn end(&self) -> u64 {
        self.spilled + self.tail.len() as u64
    }

    fn push_bytes(&mut self, bytes: &[u8]) -> Result<Place> {
        if self.tail.len() + bytes.len() > MEMORY {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(private_temporary_file().map_err(Error::Spill)?),
            };
            file.write_all_at(&self.tail, self.spilled).map_err(Error::Spill)?;
            self.spilled = self.end();
            self.tail.clear();
        }
        let start = self.end();
        self.tail.extend(bytes);
        Ok(start..self.end())
    }
}

/// A [`Spill`] whose items are found by their index. `T` is made of integers.
pub(crate) struct SpillList<T>(Spill<T>);

impl<T> Default for SpillList<T> {
    fn default() -> Self {
        Self(Spill::default())
    }
}

impl<T: Serialize + DeserializeOwned> SpillList<T> {
    /// The bytes for each item. An integer's encoding is at most half as long again as the integer.
    const SLOT: u64 = size_of::<T>() as u64 * 3 / 2;

    pub(crate) fn len(&self) -> u64 {
        self.0.end() / Self::SLOT
    }

    pub(crate) fn push(&mut self, item: &T) -> Result<()> {
        let mut slot = vec![0; Self::SLOT as usize];
        postcard::to_slice(item, &mut slot).expect("an item fits its slot");
        self.0.push_bytes(&slot).map(drop)
    }

    /// Panics unless `index` is below the length.
    pub(crate) fn get(&self, index: u64) -> Result<T> {
        self.0.get(index * Self::SLOT..(index + 1) * Self::SLOT)
    }
}

/// A file in `$TMPDIR` that never has a name, and that only its owner can open.
pub fn private_temporary_file() -> io::Result<File> {
    let file = tempfile::tempfile()?;
    file.set_permissions(Permissions::from_mode(0o600)).map(|()| file)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn items_come_back_from_memory_and_from_the_file() -> Result<()> {
        let (mut list, item) = (SpillList::default(), |index| u64::MAX >> (index % 64));
        (0..100).try_for_each(|index| list.push(&item(index)))?;
        assert!(list.0.tail.len() <= MEMORY && list.len() == 100);
        for index in 0..100 {
            assert_eq!(list.get(index)?, item(index));
        }
        Ok(())
    }

    #[test]
    fn an_item_may_be_larger_than_the_memory() -> Result<()> {
        let (mut spill, items) = (Spill::default(), [3, 300, 0, 99, 5].map(|len| "x".repeat(len)));
        let places = items.iter().map(|item| spill.push(item)).collect::<Result<Vec<_>>>()?;
        let found = places.into_iter().map(|place| spill.get(place));
        assert_eq!(found.collect::<Result<Vec<_>>>()?, items);
        Ok(())
    }
}
