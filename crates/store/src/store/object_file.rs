//! An object behind `std::io`'s traits.

use std::io::{self, Read, Seek, SeekFrom, Write};

use bytes::{Bytes, BytesMut};

use super::Store;
use crate::write::owned;
use crate::{Condition, Limit, Result, Transaction};

/// Writes are gathered up to each multiple of this, so that most are of whole units.
const CHUNK: u64 = 1 << 20;

/// An object with a position, which is read, written and sought like a file.
///
/// As with a file, writes are not atomic together, and are durable only after
/// [`flush`](Write::flush). Dropping it submits what it has gathered, but cannot report a failure.
/// Each read is a call of the store, so put an [`io::BufReader`] before many short ones.
///
/// ```
/// # use bluestore::{MkfsOptions, Options, Store, Transaction};
/// use std::io::{self, Seek, Write};
///
/// # let folder = tempfile::tempdir()?;
/// # Store::mkfs(&folder, 8 << 20, &MkfsOptions::default())?;
/// # let store = Store::mount(&folder, &Options::default())?;
/// # store.commit("c", Transaction::new().create_collection())?;
/// let mut file = store.create_file("c", "log")?;
/// writeln!(file, "{} and {}", 1, 2)?;
/// file.flush()?;
/// file.rewind()?;
/// assert_eq!(io::read_to_string(file)?, "1 and 2\n");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug)]
pub struct ObjectFile<'a> {
    store: &'a Store,
    collection: String,
    name: Bytes,
    position: u64,
    /// What has been written just before `position`, and not yet submitted.
    gathered: BytesMut,
    is_durable: bool,
}

impl Store {
    /// Opens an object that exists, at its start.
    pub fn open_file(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<ObjectFile<'_>> {
        self.stat(collection, &name)?;
        let (collection, name, gathered) = (collection.to_owned(), owned(name), BytesMut::new());
        Ok(ObjectFile { store: self, collection, name, position: 0, gathered, is_durable: true })
    }

    /// Creates an object, or cuts it to no data, and opens it. To replace one atomically, use an
    /// [`upload`](Self::upload).
    pub fn create_file(&self, collection: &str, name: impl AsRef<[u8]>) -> Result<ObjectFile<'_>> {
        drop(self.submit(collection, Transaction::new().touch(&name).truncate(&name, 0))?);
        let mut file = self.open_file(collection, name)?;
        file.is_durable = false;
        Ok(file)
    }
}

impl ObjectFile<'_> {
    /// After a failure the bytes are still gathered.
    fn submit(&mut self) -> Result<()> {
        if !self.gathered.is_empty() {
            let offset = self.position - self.gathered.len() as u64;
            let (data, mut write) =
                (std::mem::take(&mut self.gathered).freeze(), Transaction::new());
            write.require(&self.name, Condition::Exists).write(&self.name, offset, data.clone());
            let submitted = self.store.submit(&self.collection, &write);
            drop(submitted.inspect_err(|_| self.gathered = data.into())?);
        }
        Ok(())
    }
}

impl Read for ObjectFile<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.submit()?;
        let len = (buffer.len() as u64).min(4 * CHUNK);
        let data = self.store.read(&self.collection, &self.name, self.position, len)?;
        buffer[..data.len()].copy_from_slice(&data);
        self.position += data.len() as u64;
        Ok(data.len())
    }
}

impl Write for ObjectFile<'_> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.store.check_writable()?;
        if self.position.is_multiple_of(CHUNK) {
            self.submit()?;
        }
        let len = (data.len() as u64).min(CHUNK - self.position % CHUNK);
        Limit::ObjectSize.check(self.position.saturating_add(len))?;
        self.gathered.extend_from_slice(&data[..len as usize]);
        (self.position, self.is_durable) = (self.position + len, false);
        Ok(len as usize)
    }

    /// Waits until all that was written is durable.
    fn flush(&mut self) -> io::Result<()> {
        self.submit()?;
        if !self.is_durable {
            self.store.commit(&self.collection, &Transaction::new())?;
            self.is_durable = true;
        }
        Ok(())
    }
}

impl Seek for ObjectFile<'_> {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.submit()?;
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => {
                self.store.stat(&self.collection, &self.name)?.size.checked_add_signed(step)
            }
        };
        let outside = || io::Error::new(io::ErrorKind::InvalidInput, "no object has that position");
        self.position = position.ok_or_else(outside)?;
        Ok(self.position)
    }

    fn stream_position(&mut self) -> io::Result<u64> {
        Ok(self.position)
    }
}

impl Drop for ObjectFile<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.submit() {
            tracing::warn!(%error, "the last writes to an object were not flushed, and are lost");
        }
    }
}
