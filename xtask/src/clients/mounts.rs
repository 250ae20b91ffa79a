//! The served disk as a file, through nbdfuse, and the filesystem in it, through a loop device.
//! This route needs no nbd module in the kernel.

use std::path::PathBuf;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use nix::sys::signal::Signal;

use crate::lab::{Daemon, Lab, URI};

/// The disk, while a [`DiskFile`] lives.
pub(super) const DISK: &str = "fuse/nbd";

/// Unmounts when dropped.
struct MountPoint<'a> {
    lab: &'a Lab,
    name: &'static str,
}

impl<'a> MountPoint<'a> {
    fn new(lab: &'a Lab, name: &'static str) -> Result<Self> {
        fs::create_dir_all(lab.path(name))?;
        Ok(Self { lab, name })
    }

    fn succeeds(&self, command: &str) -> bool {
        let output = self.lab.command(command).arg(self.name).output();
        output.is_ok_and(|output| output.status.success())
    }
}

impl Drop for MountPoint<'_> {
    fn drop(&mut self) {
        // A loop device lets go of its file a moment after it is unmounted.
        for _ in 0..100 {
            if self.succeeds("umount") || !self.succeeds("findmnt --mountpoint") {
                return;
            }
            thread::sleep(Duration::from_millis(50));
        }
        if !self.succeeds("umount --lazy") {
            eprintln!("warning: {} is still mounted", self.lab.path(self.name).display());
        }
    }
}

pub(super) struct DiskFile<'a> {
    // Declared first, to be unmounted while nbdfuse still runs.
    point: MountPoint<'a>,
    nbdfuse: Daemon,
}

impl<'a> DiskFile<'a> {
    pub(super) fn new(lab: &'a Lab) -> Result<Self> {
        let point = MountPoint::new(lab, "fuse")?;
        let nbdfuse = lab.start(&format!("nbdfuse {DISK} {URI}"), || lab.path(DISK).exists())?;
        Ok(Self { point, nbdfuse })
    }

    /// Fails all I/O on the file, so that nothing waits for a server that has gone.
    pub(super) fn cut_off(&self) -> Result<()> {
        self.nbdfuse.signal(Signal::SIGKILL)
    }

    /// The kernel detaches the loop device when the filesystem is unmounted.
    pub(super) fn mount(&self) -> Result<Filesystem<'_>> {
        let point = MountPoint::new(self.point.lab, "ext4")?;
        point.lab.run(&format!("mount -t ext4 -o loop,errors=remount-ro {DISK} ext4"))?;
        Ok(Filesystem(point))
    }
}

pub(super) struct Filesystem<'a>(MountPoint<'a>);

impl Filesystem<'_> {
    pub(super) fn root(&self) -> PathBuf {
        self.0.lab.path(self.0.name)
    }
}
