//! What holds a store's bytes, under any model.

use std::fs;
use std::path::Path;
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

/// A kept store is never overwritten, and nor are the results that say how it was made.
pub(crate) fn check_none_is_kept(folder: &Path) -> Result<()> {
    for entry in fs::read_dir(folder)? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        let is_kept = name.starts_with("store-") && name.ends_with(".img");
        ensure!(!is_kept, "it has {name} from an earlier run: move that, or use another folder");
    }
    Ok(())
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

    /// A file that is not kept loses its name at once, so that even a killed run leaves nothing.
    pub(super) fn create(&self, run: &Run, options: &FileOptions) -> Result<Arc<dyn BlockDevice>> {
        let scratch = match self.medium {
            Medium::Memory => return Ok(self.in_memory()),
            Medium::File => Some(TempDir::with_prefix_in("scratch-", &run.folder)?),
            Medium::KeptFile => None,
        };
        let folder = scratch.as_ref().map_or(&*run.folder, TempDir::path);
        let path = folder.join(format!("store-{}.img", run.number));
        FileDevice::create_file(&path, self.size())
            .with_context(|| format!("cannot create {}", path.display()))?;
        Ok(Arc::new(FileDevice::open(&path, options)?))
    }
}
