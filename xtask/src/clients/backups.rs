//! A day of hourly incremental backups of a mounted ext4, restored and compared byte for byte.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Result, ensure};

use super::ext4::{DISK, DiskFile};
use crate::sandbox::{Sandbox, URI, noise};

const HOURS: u64 = 24;
const CHANGES_PER_HOUR: u32 = 20;
const FILES: u32 = 100;

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    sandbox.step(&format!("{HOURS} incremental backups of a mounted ext4"))?;
    let server = sandbox.serve("office/disk --size 64M")?;
    {
        let disk = DiskFile::new(sandbox)?;
        sandbox.run(&format!("mkfs.ext4 -q -F {DISK}"))?;
        let filesystem = disk.mount()?;
        for hour in 0..=HOURS {
            work(&filesystem.root(), hour)?;
            sandbox.run("sync --file-system ext4")?;
            sandbox.run("fstrim ext4")?;
            // The image is what the guest's disk holds, read without any snapshot.
            filesystem.while_frozen(|| {
                sandbox.run(&format!("nbdcopy {URI} {hour}.image"))?;
                sandbox.run(&format!("bluestore snapshot store {hour} --only office"))
            })?;
            let since = hour.checked_sub(1).map(|last| format!("--since @{last}"));
            let since = since.unwrap_or_default();
            sandbox.run(&format!("bluestore export store {hour}.tar --only office {since}"))?;
        }
    }
    server.stop()?;
    restore(sandbox)
}

/// Writes, changes and removes files.
fn work(root: &Path, hour: u64) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(hour);
    for _ in 0..if hour == 0 { FILES } else { CHANGES_PER_HOUR } {
        let path = root.join(rng.u32(..FILES).to_string());
        let data = noise(rng.u64(..), rng.usize(1..200_000));
        match rng.u8(..3) {
            0 if path.exists() => fs::remove_file(path)?,
            1 if path.exists() => {
                File::options().write(true).open(path)?.write_all_at(&data, rng.u64(..100_000))?
            }
            _ => fs::write(path, data)?,
        }
    }
    Ok(())
}

fn restore(sandbox: &Sandbox) -> Result<()> {
    sandbox.run("bluestore mkfs office --size 256M")?;
    (0..=HOURS)
        .try_for_each(|it| sandbox.run(&format!("bluestore import office {it}.tar")).map(drop))?;
    let mut sizes = Vec::new();
    for hour in 0..=HOURS {
        sandbox.run(&format!("bluestore get office office/disk@{hour} image"))?;
        sandbox.run(&format!("cmp image {hour}.image"))?;
        sizes.push(sandbox.path(&format!("{hour}.tar")).metadata()?.len() >> 10);
    }
    sandbox.run("e2fsck -f -n image")?;
    let (full, largest) = (sizes[0], sizes[1..].iter().copied().max().unwrap_or_default());
    ensure!(largest < full / 2, "the backups are not incremental: {sizes:?} KiB");
    eprintln!(
        "    all match; the full backup has {full} KiB, and the others at most {largest} KiB"
    );
    sandbox.run("bluestore fsck office --deep").map(drop)
}
