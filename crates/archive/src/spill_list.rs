//! A list that an archive can make as long as it likes, in bounded memory.

use std::fs::{File, Permissions};
use std::io;
use std::marker::PhantomData;
use std::os::unix::fs::{FileExt, PermissionsExt};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Error, Result};

const MEMORY: usize = if cfg!(test) { 100 } else { 16 << 20 };

/// Its newest items are in memory, and the others in a temporary file. `T` is made of integers.
pub(crate) struct SpillList<T> {
    file: Option<File>,
    /// The file's length.
    spilled: u64,
    tail: Vec<u8>,
    item: PhantomData<T>,
}

impl<T> Default for SpillList<T> {
    fn default() -> Self {
        Self { file: None, spilled: 0, tail: Vec::new(), item: PhantomData }
    }
}

impl<T: Serialize + DeserializeOwned> SpillList<T> {
    /// The bytes for each item. An integer's encoding is at most half as long again as the integer.
    const SLOT: usize = size_of::<T>() * 3 / 2;

    pub(crate) fn len(&self) -> u64 {
        (self.spilled + self.tail.len() as u64) / Self::SLOT as u64
    }

    pub(crate) fn push(&mut self, item: &T) -> Result<()> {
        if self.tail.len() + Self::SLOT > MEMORY {
            let file = match &self.file {
                Some(file) => file,
                None => self.file.insert(private_temporary_file().map_err(Error::Spill)?),
            };
            file.write_all_at(&self.tail, self.spilled).map_err(Error::Spill)?;
            self.spilled += self.tail.len() as u64;
            self.tail.clear();
        }
        let start = self.tail.len();
        self.tail.resize(start + Self::SLOT, 0);
        postcard::to_slice(item, &mut self.tail[start..]).expect("an item fits its slot");
        Ok(())
    }

    /// Panics unless `index` is below the length.
    pub(crate) fn get(&self, index: u64) -> Result<T> {
        let at = index * Self::SLOT as u64;
        let decode = |slot: &[u8]| {
            postcard::from_bytes(slot).map_err(|error| Error::Spill(io::Error::other(error)))
        };
        let Some(file) = self.file.as_ref().filter(|_| at < self.spilled) else {
            return decode(&self.tail[(at - self.spilled) as usize..]);
        };
        let mut slot = vec![0; Self::SLOT];
        file.read_exact_at(&mut slot, at).map_err(Error::Spill)?;
        decode(&slot)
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
        assert!(list.tail.len() <= MEMORY && list.len() == 100);
        for index in 0..100 {
            assert_eq!(list.get(index)?, item(index));
        }
        Ok(())
    }
}
