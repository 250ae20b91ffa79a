//! A plain file for each value. Only a replacement is atomic, and nothing has a checksum.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use bytes::Bytes;
use tempfile::NamedTempFile;

use super::engine::Engine;
use crate::values::Key;

pub(super) struct Files {
    path: PathBuf,
    folder: File,
}

pub(super) fn open(folder: &Path) -> Result<Files> {
    Ok(Files { path: folder.into(), folder: File::open(folder)? })
}

impl Files {
    fn path_of(&self, key: Key) -> PathBuf {
        self.path.join(key.as_str())
    }

    fn create(&self, (key, value): &(Key, Bytes)) -> Result<File> {
        let mut file = File::create(self.path_of(*key))?;
        file.write_all(value)?;
        Ok(file)
    }
}

impl Engine for Files {
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        if let [only] = values {
            self.create(only)?.sync_data()?;
            return Ok(self.folder.sync_all()?);
        }
        values.iter().try_for_each(|value| self.create(value).map(drop))?;
        Ok(nix::unistd::syncfs(&self.folder)?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        match fs::read(self.path_of(key)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            value => value.map(|value| look(&value)).map(Some).map_err(Into::into),
        }
    }

    fn replace(&self, key: Key, value: Bytes) -> Result<()> {
        let mut file = NamedTempFile::new_in(&self.path)?;
        file.write_all(&value)?;
        file.as_file().sync_data()?;
        file.persist(self.path_of(key))?;
        Ok(self.folder.sync_all()?)
    }

    fn patch(&self, key: Key, offset: usize, data: Bytes) -> Result<()> {
        let file = File::options().write(true).open(self.path_of(key))?;
        file.write_all_at(&data, offset as u64)?;
        Ok(file.sync_data()?)
    }
}
