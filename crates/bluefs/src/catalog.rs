//! What the log describes: the names, the files and the owned space. Operations change it in the
//! same way when they are made and when they are replayed.

use std::collections::BTreeMap;

use crate::error::{Damage, ensure};
use crate::extent::{Device, Extent, ExtentSet};
use crate::format::op::{EXTEND_BYTES, FILE_BYTES, FileId, OWN_BYTES, Op, STRIPES_BYTES};
use crate::stripe::FileMap;

#[derive(Clone, Debug, Default)]
pub(crate) struct File {
    pub(crate) name: String,
    pub(crate) map: FileMap,
    pub(crate) len: u64,
}

impl File {
    fn snapshot_bytes(&self) -> u64 {
        let (extents, runs) = (self.map.layout.extents().len(), self.map.runs().len());
        let all = FILE_BYTES + EXTEND_BYTES * extents as u64 + STRIPES_BYTES * runs as u64;
        // The room for a trim is counted until it has been used, so that none needs more.
        let used = if self.map.is_closed { EXTEND_BYTES + STRIPES_BYTES } else { 0 };
        all - used + self.name.len() as u64
    }

    fn unprotected_bytes(&self) -> u64 {
        if self.map.key.is_none() { self.len } else { 0 }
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
    unprotected_bytes: u64,
}

impl Catalog {
    pub(crate) fn new(unit: u64) -> Self {
        let (owned, files, names, next_id) = Default::default();
        Self { unit, owned, files, names, next_id, file_bytes: 0, unprotected_bytes: 0 }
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

    /// The lengths of the files that have no redundancy.
    pub(crate) fn unprotected_bytes(&self) -> u64 {
        self.unprotected_bytes
    }

    /// At least the encoded size of [`snapshot`](Self::snapshot).
    pub(crate) fn snapshot_bytes(&self) -> u64 {
        self.file_bytes + OWN_BYTES * self.owned.runs()
    }

    /// The operations that build this catalog from an empty one.
    pub(crate) fn snapshot(&self) -> impl Iterator<Item = Op<'_>> {
        let owned = self.owned.iter().map(|range| Op::Own(Extent::new(Device::Main, range)));
        owned.chain(self.files.iter().flat_map(|(&file, File { name, map, len })| {
            [Op::Create { file, name, key: map.key }]
                .into_iter()
                .chain(map.layout.extents().map(move |extent| Op::Extend { file, extent }))
                .chain(map.runs().map(move |(shape, count)| Op::Stripes { file, shape, count }))
                .chain([Op::Grow { file, len: *len, checksum: None }])
                .chain(map.is_closed.then_some(Op::Trim { file }))
        }))
    }

    /// Returns the file that `op` removed or replaced, if any.
    pub(crate) fn apply(&mut self, op: Op<'_>) -> Result<Option<FileId>, Damage> {
        let unit = self.unit;
        match op {
            Op::Own(it) => ensure(it.device == Device::Main && self.owned.insert(it.range()))?,
            Op::Disown(it) => ensure(it.device == Device::Main && self.owned.remove(it.range()))?,
            Op::Create { file, name, key } => {
                ensure(file >= self.next_id)?;
                self.next_id = file.next();
                let map = key.map(FileMap::with_key).unwrap_or_default();
                return self.link(file, name, File { map, ..File::default() });
            }
            Op::Rename { file, name } => {
                let content = self.unlink(file)?;
                return self.link(file, name, content);
            }
            Op::Remove { file } => return self.unlink(file).map(|_| Some(file)),
            Op::Extend { file, extent } => self.change(file, |file| {
                ensure(file.map.layout.bytes().checked_add(extent.len).is_some())?;
                file.map.layout.push(extent);
                Ok(())
            })?,
            Op::Stripes { file, shape, count } => self.change(file, |file| {
                ensure(shape.is_sound(unit))?;
                file.map.push_stripes(shape, count)
            })?,
            Op::Grow { file, len, .. } => self.change(file, |file| {
                ensure((file.len..=file.map.capacity()).contains(&len))?;
                file.len = len;
                Ok(())
            })?,
            Op::Trim { file } => self.change(file, |file| {
                file.map.trim(file.len, unit);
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
        self.unprotected_bytes += file.unprotected_bytes();
        self.names.insert(name.to_owned(), id);
        self.files.insert(id, file);
        Ok(replaced)
    }

    fn unlink(&mut self, id: FileId) -> Result<File, Damage> {
        let file = self.files.remove(&id).ok_or(Damage::Inconsistent)?;
        self.names.remove(&file.name);
        self.file_bytes -= file.snapshot_bytes();
        self.unprotected_bytes -= file.unprotected_bytes();
        Ok(file)
    }

    fn change(
        &mut self,
        id: FileId,
        change: impl FnOnce(&mut File) -> Result<(), Damage>,
    ) -> Result<(), Damage> {
        let file = self.files.get_mut(&id).ok_or(Damage::Inconsistent)?;
        let before = (file.snapshot_bytes(), file.unprotected_bytes());
        change(file)?;
        self.file_bytes = self.file_bytes - before.0 + file.snapshot_bytes();
        self.unprotected_bytes = self.unprotected_bytes - before.1 + file.unprotected_bytes();
        Ok(())
    }
}
