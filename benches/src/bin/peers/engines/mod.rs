//! The stores that are compared.

mod blobdb;
mod device;
mod engine;
mod files;
mod fjall;
mod ours;
mod redb;

use std::path::Path;

use anyhow::Result;

pub(crate) use self::engine::{Engine, MEMORY};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Ours,
    Blobdb,
    Fjall,
    Redb,
    Files,
    Device,
}

impl Kind {
    pub(crate) const PEERS: [Self; 4] = [Self::Blobdb, Self::Fjall, Self::Redb, Self::Files];

    pub(crate) fn title(self) -> &'static str {
        match self {
            Self::Ours => "ours",
            Self::Blobdb => "BlobDB",
            Self::Fjall => "fjall",
            Self::Redb => "redb",
            Self::Files => "files",
            Self::Device => "device",
        }
    }

    /// Opens the store in the folder, and makes it if that is empty. `options` are for ours.
    pub(crate) fn open(self, folder: &Path, options: &[String]) -> Result<Box<dyn Engine>> {
        Ok(match self {
            Self::Ours => Box::new(ours::open(folder, options)?),
            Self::Blobdb => Box::new(blobdb::open(folder)?),
            Self::Fjall => Box::new(fjall::open(folder)?),
            Self::Redb => Box::new(redb::open(folder)?),
            Self::Files => Box::new(files::open(folder)?),
            Self::Device => Box::new(device::open(folder)?),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::values::Key;

    #[test]
    fn each_store_keeps_what_was_put_replaced_and_patched() {
        for kind in [Kind::Ours].into_iter().chain(Kind::PEERS) {
            let (folder, [one, two, missing]) =
                (tempfile::tempdir().unwrap(), [1, 2, 3].map(Key::nth));
            let engine = kind.open(folder.path(), &[]).unwrap();
            engine.put(&[(one, vec![1; 5000].into()), (two, vec![2; 9000].into())]).unwrap();
            engine.replace(two, "small".into()).unwrap();
            engine.patch(one, 4998, "ab".into()).unwrap();
            drop(engine);

            let engine = kind.open(folder.path(), &[]).unwrap();
            let get = |key| {
                let mut value = Vec::new();
                engine.get(key, &mut |found| value = found.to_vec()).unwrap().map(|()| value)
            };
            assert_eq!(get(one).unwrap(), [&[1; 4998][..], b"ab"].concat(), "{kind:?}");
            assert_eq!((get(two).unwrap(), get(missing)), (b"small".to_vec(), None), "{kind:?}");
        }
    }
}
