//! The sector that says who last used a device that is reached by its path.
//!
//! ```text
//!  0  magic, 16 bytes   32  inode, u64        48  the path's length, u16, and the path
//! 16  the store's UUID  40  birth time, u64  508  CRC32C
//! ```

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use bytes::{Buf, BufMut};

use super::label::Label;
use super::sector::{self, Sector};

const MAGIC: &[u8; 16] = b"bluestore owner\n";

/// The bytes that are left in the sector. A longer path is stored as an empty one.
const MAX_PATH: usize = 458;

/// A db device's main device, or the folder whose `block` is a link to a main device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Owner {
    pub(crate) path: PathBuf,
    pub(crate) file: FileId,
}

/// What a rename keeps and a copy does not. The number of the filesystem may change at each boot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FileId {
    pub(crate) inode: u64,
    /// In nanoseconds since 1970, or 0 if the filesystem does not say.
    pub(crate) born: u64,
}

impl Owner {
    pub(crate) fn encode(&self, label: &Label) -> Sector {
        let path = Some(self.path.as_os_str().as_bytes()).filter(|path| path.len() <= MAX_PATH);
        let path = path.unwrap_or_default();
        sector::encode(MAGIC, |out| {
            out.put_slice(&label.uuid_bytes());
            out.put_u64_le(self.file.inode);
            out.put_u64_le(self.file.born);
            out.put_u16_le(path.len() as u16);
            out.put_slice(path);
        })
    }

    /// `None` if the sector is blank, damaged, or another store's.
    pub(crate) fn decode(bytes: &Sector, label: &Label) -> Option<Self> {
        let mut fields = sector::fields(MAGIC, bytes).ok()?.strip_prefix(&label.uuid_bytes())?;
        let file = FileId { inode: fields.get_u64_le(), born: fields.get_u64_le() };
        let len = fields.get_u16_le().into();
        Some(Self { path: OsStr::from_bytes(fields.get(..len)?).into(), file })
    }
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;

    #[test]
    fn the_sector_has_these_bytes_and_any_path_fits() {
        let [label, other] = [1, 2].map(|id| Label::new(Uuid::from_u128(id), 1 << 30, 4096, 0));
        let mut owner = Owner { path: "/s".into(), file: FileId { inode: 3, born: 4 } };
        let (bytes, numbers) = (owner.encode(&label), [3, 4].map(u64::to_le_bytes));
        let fields = [&MAGIC[..], &label.uuid_bytes(), numbers.as_flattened(), b"\x02\0/s\0"];
        assert_eq!(bytes[..53], fields.concat());
        assert_eq!(Owner::decode(&bytes, &other), None);
        for (len, kept) in [(458, 458), (459, 0)] {
            owner.path = "x".repeat(len).into();
            let decoded = Owner::decode(&owner.encode(&label), &label).unwrap();
            assert_eq!((decoded.path.as_os_str().len(), decoded.file), (kept, owner.file));
        }
    }
}
