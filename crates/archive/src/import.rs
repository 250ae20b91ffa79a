//! The options of an import, and telling a backup from an ordinary tar.

use std::fmt;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::path::Path;

use bluestore::Writable;

use crate::error::ensure;
use crate::event::Observer;
use crate::layout::{Kind, ROOT};
use crate::originals::{Originals, Seekable};
use crate::tar::{self, BLOCK, Members};
use crate::{Error, Event, ObjectName, Result, backup, ordinary, rbd, unpacked};

/// Adds the objects of a backup, or the files of an ordinary tar, to `store`.
///
/// Objects of the same name are replaced, and others stay. A collection takes the backup's
/// compression, and its quota if it has none. Each object arrives whole or not at all, and is durable
/// on return. An [incremental](crate::Export::since) backup is applied whole or not at all. It
/// is refused if it would destroy a change that was made in `store`, or came from a newer backup. Its
/// collections take its quotas.
///
/// Of an ordinary tar, each file becomes an object with its [mode and time](crate::file_info), and
/// each hard link a clone. The first folder of its path is the collection.
pub fn import(store: &dyn Writable, archive: impl Read) -> Result<()> {
    Import::new(store).read(archive)
}

/// An [`import`] with options, or from a file or a folder.
#[must_use]
pub struct Import<'a> {
    store: &'a dyn Writable,
    exclusive: bool,
    force: bool,
    destination: Option<ObjectName>,
    image: Option<ObjectName>,
    observer: Observer<'a>,
}

impl<'a> Import<'a> {
    /// Imports into `store`.
    pub fn new(store: &'a dyn Writable) -> Self {
        Self {
            store,
            exclusive: false,
            force: false,
            destination: None,
            image: None,
            observer: &|_| {},
        }
    }

    /// Promises that nobody else changes the store meanwhile. The data of a hard link, or that is shared
    /// in a backup of format 2, is then cloned without being read again.
    pub fn exclusive(self, exclusive: bool) -> Self {
        Self { exclusive, ..self }
    }

    /// Sets whether an incremental backup or an rbd diff replaces and removes objects even if nothing
    /// else holds what they do. A frozen one stays in any case.
    pub fn force(self, force: bool) -> Self {
        Self { force, ..self }
    }

    /// Puts an ordinary tar's files in `collection`, each named `prefix` and then its whole path.
    pub fn destination(self, collection: &str, prefix: impl AsRef<[u8]>) -> Self {
        let start = ObjectName { collection: collection.into(), name: prefix.as_ref().into() };
        Self { destination: Some(start), ..self }
    }

    /// Names the disk that an `rbd diff v1` is for. The diff is applied to the snapshot `IMAGE@FROM`
    /// that it starts from, or else to an empty disk. The result replaces `image`, and if the diff ends
    /// at a snapshot, becomes `IMAGE@TO` too. All of that happens or none. It is refused if `image`
    /// exists, and differs from both that snapshot and the result.
    pub fn image(self, image: ObjectName) -> Self {
        Self { image: Some(image), ..self }
    }

    /// Has `observer` called with each step.
    pub fn on_event(self, observer: &'a dyn Fn(Event<'_>)) -> Self {
        Self { observer, ..self }
    }

    /// Reads a stream. It fails if another writer changes an object whose clone is still to come.
    pub fn read(self, archive: impl Read) -> Result<()> {
        self.read_tar(archive, None)
    }

    /// Reads a file from its cursor on. If that is a regular one, no other writer can disturb it.
    pub fn read_file(self, mut file: &File) -> Result<()> {
        let mut seekable = || match file.metadata()?.is_file() {
            true => Ok(Some(Seekable { start: file.stream_position()?, file: file.try_clone()? })),
            false => Ok(None),
        };
        let seekable = seekable().map_err(Error::Read)?;
        self.read_tar(file, seekable)
    }

    /// Reads a backup that tar has [unpacked](crate::is_unpacked_backup) into `folder`.
    pub fn read_folder(self, folder: impl AsRef<Path>) -> Result<()> {
        let Self { store, exclusive, force, destination, observer, .. } = self;
        ensure(destination.is_none(), Error::DestinationForBackup)?;
        let entries = unpacked::entries(folder.as_ref(), observer)?;
        backup::restore(store, entries, Originals::new(store, exclusive, None), force, observer)
    }

    fn read_tar(self, archive: impl Read, seekable: Option<Seekable>) -> Result<()> {
        let Self { store, exclusive, force, destination, image, observer } = self;
        let (mut archive, mut start) = (Observed(archive, observer), Vec::new());
        archive.by_ref().take(BLOCK).read_to_end(&mut start).map_err(Error::Read)?;
        ensure(!start.is_empty(), Error::Empty)?;
        if start.starts_with(rbd::MAGIC) && !tar::is_header(&start) {
            let image = image.ok_or(Error::RbdWithoutImage)?;
            rbd::apply(store, &image, force, start.as_slice().chain(archive))?;
            observer(Event::Stored);
            return Ok(());
        }
        let members = Members::new(start.as_slice().chain(archive));
        let originals = Originals::new(store, exclusive, seekable);
        let first = format!("{ROOT}/{}\0", Kind::Start);
        if start.starts_with(&first.as_bytes()[..first.len().min(start.len())]) {
            ensure(destination.is_none(), Error::DestinationForBackup)?;
            return backup::restore_tar(store, members, originals, force, observer);
        }
        ensure(tar::is_header(&start), Error::NotTar)?;
        ordinary::import(store, members, originals, destination, observer)
    }
}

impl fmt::Debug for Import<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Import").field("store", &self.store).finish_non_exhaustive()
    }
}

/// Reports what is read through it.
struct Observed<'a, R>(R, Observer<'a>);

impl<R: Read> Read for Observed<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&len| self.1(Event::Read(len as u64)))
    }
}
