//! What holds a store's bytes, under any model.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore::blockdev::{BlockDevice, DeviceKind, FileDevice, FileOptions, Geometry};
use bluestore_devmodel::MemoryDevice;
use tempfile::TempDir;

use crate::settings::Settings;
use crate::trial::Run;

#[derive(Clone, Copy, PartialEq)]
enum Medium {
    Memory,
    File,
    KeptFile,
}

pub(super) struct Backing {
    medium: Medium,
    /// A file has the sector size of its filesystem instead.
    geometry: Geometry,
}

impl Backing {
    pub(super) fn new(settings: &Settings) -> Result<Self> {
        let media =
            [("memory", Medium::Memory), ("file", Medium::File), ("kept", Medium::KeptFile)];
        let (medium, size) =
            (settings.choice("backing", "memory", media)?, settings.size("size", "1G")?);
        ensure!(size <= 64 << 40, "size is more than the limit of 64 TiB");
        let sector =
            if medium == Medium::Memory { settings.size("sector_size", "4k")? } else { 4096 };
        let geometry =
            Geometry::new(size, sector.try_into().unwrap_or(u32::MAX), DeviceKind::Flash)?;
        Ok(Self { medium, geometry })
    }

    pub(super) fn size(&self) -> u64 {
        self.geometry.size
    }

    pub(super) fn is_kept(&self) -> bool {
        self.medium == Medium::KeptFile
    }

    pub(super) fn in_memory(&self) -> Arc<dyn BlockDevice> {
        Arc::new(MemoryDevice::with_geometry(self.geometry))
    }

    /// Also returns the folder of a file that is not kept. No file is ever overwritten.
    pub(super) fn create(
        &self,
        run: &Run,
        options: &FileOptions,
    ) -> Result<(Arc<dyn BlockDevice>, Option<TempDir>)> {
        let scratch = match self.medium {
            Medium::Memory => return Ok((self.in_memory(), None)),
            Medium::File => Some(TempDir::with_prefix_in("scratch-", &run.folder)?),
            Medium::KeptFile => None,
        };
        let folder = scratch.as_ref().map_or(&*run.folder, TempDir::path);
        let path = folder.join(format!("store-{}.img", run.number));
        FileDevice::create_file(&path, self.size())
            .with_context(|| format!("cannot create {}", path.display()))?;
        Ok((Arc::new(FileDevice::open(&path, options)?), scratch))
    }
}
