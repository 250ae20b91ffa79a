//! What the log describes: the names, the files and the owned space. Operations change it in the
//! same way when they are made and when they are replayed.

use std::collections::BTreeMap;

use crate::error::Damage;
use crate::extent::{Device, Extent, ExtentSet, Layout};
use crate::format::op::{EXTEND_BYTES, FILE_BYTES, FileId, OWN_BYTES, Op};

#[derive(Clone, Debug, Default)]
pub(crate) struct File {
    pub(crate) name: String,
    pub(crate) layout: Layout,
    pub(crate) len: u64,
}

impl File {
    fn snapshot_bytes(&self) -> u64 {
        FILE_BYTES + self.name.len() as u64 + EXTEND_BYTES * self.layout.extents().len() as u64
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Catalog {
    unit: u64,
    owned: ExtentSet,
    files: BTreeMap<FileId, File>,
    names: BTreeMap<String, FileId>,
    next_id: FileId,
    /// What the files add to a snapshot.
    file_bytes: u64,
}

impl Catalog {
    pub(crate) fn new(unit: u64) -> Self {
        let (owned, files, names, next_id) = Default::default();
        Self { unit, owned, files, names, next_id, file_bytes: 0 }
    }

    /// The extents of the main device that the file system owns.
    pub(crate) fn owned(&self) -> &ExtentSet {
        &self.owned
    }

    pub(crate) fn files(&self) -> &BTreeMap<FileId, File> {
        &self.files
    }

    pub(crate) fn names(&self) -> &BTreeMap<String, FileId> {
        &self.names
    }

    pub(crate) fn next_id(&self) -> FileId {
        self.next_id
    }

    /// The encoded size of [`snapshot`](Self::snapshot).
    pub(crate) fn snapshot_bytes(&self) -> u64 {
        self.file_bytes + OWN_BYTES * self.owned.runs()
    }

    /// The operations that build this catalog from an empty one.
    pub(crate) fn snapshot(&self) -> impl Iterator<Item = Op<'_>> {
        let owned = self.owned.iter().map(|range| Op::Own(Extent::new(Device::Main, range)));
        owned.chain(self.files.iter().flat_map(|(&file, File { name, layout, len })| {
            [Op::Create { file, name }]
                .into_iter()
                .chain(layout.extents().map(move |extent| Op::Extend { file, extent }))
                .chain([Op::Grow { file, len: *len, checksum: None }])
        }))
    }

    /// Returns the file that `op` removed or replaced, if any.
    pub(crate) fn apply(&mut self, op: Op<'_>) -> Result<Option<FileId>, Damage> {
        let unit = self.unit;
        match op {
            Op::Own(it) => ensure(it.device == Device::Main && self.owned.insert(it.range()))?,
            Op::Disown(it) => ensure(it.device == Device::Main && self.owned.remove(it.range()))?,
            Op::Create { file, name } => {
                ensure(file >= self.next_id)?;
                self.next_id = file.next();
                return self.link(file, name, File::default());
            }
            Op::Rename { file, name } => {
                let content = self.unlink(file)?;
                return self.link(file, name, content);
            }
            Op::Remove { file } => return self.unlink(file).map(|_| Some(file)),
            Op::Extend { file, extent } => self.change(file, |file| {
                ensure(file.layout.bytes().checked_add(extent.len).is_some())?;
                file.layout.push(extent);
                Ok(())
            })?,
            Op::Grow { file, len, .. } => self.change(file, |file| {
                ensure((file.len..=file.layout.bytes()).contains(&len))?;
                file.len = len;
                Ok(())
            })?,
            Op::Trim { file } => self.change(file, |file| {
                file.layout.truncate(file.len.next_multiple_of(unit));
                Ok(())
            })?,
        }
        Ok(None)
    }

    fn link(&mut self, id: FileId, name: &str, mut file: File) -> Result<Option<FileId>, Damage> {
        let replaced = self.names.get(name).copied();
        replaced.map(|old| self.unlink(old)).transpose()?;
        file.name = name.to_owned();
        self.file_bytes += file.snapshot_bytes();
        self.names.insert(name.to_owned(), id);
        self.files.insert(id, file);
        Ok(replaced)
    }

    fn unlink(&mut self, id: FileId) -> Result<File, Damage> {
        let file = self.files.remove(&id).ok_or(Damage::Inconsistent)?;
        self.names.remove(&file.name);
        self.file_bytes -= file.snapshot_bytes();
        Ok(file)
    }

    fn change(
        &mut self,
        id: FileId,
        change: impl FnOnce(&mut File) -> Result<(), Damage>,
    ) -> Result<(), Damage> {
        let file = self.files.get_mut(&id).ok_or(Damage::Inconsistent)?;
        let before = file.snapshot_bytes();
        change(file)?;
        self.file_bytes = self.file_bytes - before + file.snapshot_bytes();
        Ok(())
    }
}

/// For what must hold of any log that this crate wrote.
pub(crate) fn ensure(holds: bool) -> Result<(), Damage> {
    if holds { Ok(()) } else { Err(Damage::Inconsistent) }
}
