//! This store as a new user gets it: a sparse file, one collection, and default options.

use std::path::Path;

use anyhow::{Context, Result};
use bluestore::{Bytes, ErrorKind, MkfsOptions, Options, Store, Transaction};

use super::engine::{Engine, MEMORY};
use crate::values::Key;

const COLLECTION: &str = "values";
const SIZE: u64 = 8 << 30;

pub(super) fn open(folder: &Path, settings: &[String]) -> Result<Store> {
    let mut options = Options::default();
    options.cache_size = MEMORY;
    for setting in settings {
        let (name, value) = setting.split_once('=').context("an option is KEY=VALUE")?;
        options.set(name, value)?;
    }
    let is_new = folder.read_dir()?.next().is_none();
    if is_new {
        Store::mkfs(folder, SIZE, &MkfsOptions::default())?;
    }
    let store = Store::mount(folder, &options)?;
    if is_new {
        store.commit(COLLECTION, Transaction::new().create_collection())?;
    }
    Ok(store)
}

impl Engine for Store {
    fn put(&self, values: &[(Key, Bytes)]) -> Result<()> {
        let mut transaction = Transaction::new();
        for (key, value) in values {
            transaction.write(key, 0, value.clone());
        }
        Ok(self.commit(COLLECTION, &transaction)?)
    }

    fn get(&self, key: Key, look: &mut dyn FnMut(&[u8])) -> Result<Option<()>> {
        match self.read(COLLECTION, key, 0, u64::MAX) {
            Err(error) if matches!(error.kind(), ErrorKind::NoSuchObject) => Ok(None),
            value => value.map(|value| look(&value)).map(Some).map_err(Into::into),
        }
    }

    fn replace(&self, key: Key, value: Bytes) -> Result<()> {
        Ok(self.commit(COLLECTION, Transaction::new().truncate(key, 0).write(key, 0, value))?)
    }

    fn patch(&self, key: Key, offset: usize, data: Bytes) -> Result<()> {
        Ok(self.commit(COLLECTION, Transaction::new().write(key, offset as u64, data))?)
    }
}
