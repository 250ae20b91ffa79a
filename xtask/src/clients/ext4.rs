//! A real filesystem on the disk, and a server that is killed under it.
//!
//! The disk becomes a file through nbdfuse, and the filesystem in that is mounted through a loop
//! device. This route needs no nbd module in the kernel.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::Signal;

use crate::sandbox::{Daemon, Sandbox, URI, noise};

const SERVE: &str = "disks/ext4 --size 512M";

/// The server is killed once this many more files are synced, in each round.
const FILES_PER_ROUND: u64 = 60;
const ROUNDS: u64 = 3;

/// Why these checks cannot run here, if they cannot.
pub(super) fn obstacle() -> Option<&'static str> {
    if !nix::unistd::geteuid().is_root() {
        return Some("a loop mount needs root");
    }
    let has_devices = ["/dev/fuse", "/dev/loop-control"].iter().all(|it| Path::new(it).exists());
    (!has_devices).then_some("there is no /dev/fuse or no /dev/loop-control")
}

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("ext4 through nbdfuse and a loop mount")?;
    let mut server = sandbox.serve(SERVE)?;
    let mut synced = FILES_PER_ROUND;
    {
        let disk = DiskFile::new(sandbox)?;
        sandbox.run(&format!("mkfs.ext4 -q -F {DISK}"))?;
        let filesystem = disk.mount()?;
        (0..synced).try_for_each(|number| write_synced(&filesystem.root(), number))?;
    }
    server.stop()?;
    server = sandbox.serve(SERVE)?;
    verify(&DiskFile::new(sandbox)?, sandbox, synced)?;

    for round in 1..=ROUNDS {
        sandbox.step(&format!("kill -9 under load, {round} of {ROUNDS} (nbdfuse may complain)"))?;
        synced = kill_under_load(sandbox, server, synced)?;
        ensure!(sandbox.path("bluestore.sock").exists(), "the server left no stale socket");
        server = sandbox.serve(SERVE)?;

        let disk = DiskFile::new(sandbox)?;
        let superblock = sandbox.run(&format!("dumpe2fs -h {DISK}"))?;
        ensure!(superblock.contains("needs_recovery"), "the filesystem was not caught mounted");
        sandbox.run(&format!("e2fsck -p -E journal_only {DISK}"))?;
        verify(&disk, sandbox, synced)?;
        eprintln!("    e2fsck finds nothing, and all {synced} synced files are whole");
    }
    server.stop()
}

fn contents(number: u64) -> Vec<u8> {
    noise(number, fastrand::Rng::with_seed(number).usize(1..200_000))
}

fn write_synced(root: &Path, number: u64) -> io::Result<()> {
    let mut file = File::create(root.join(number.to_string()))?;
    file.write_all(&contents(number))?;
    file.sync_all()?;
    File::open(root)?.sync_all()
}

/// Files that come and go, and that nobody waits for.
fn churn(root: &Path, number: u64) -> io::Result<()> {
    fs::write(root.join("new"), contents(number))?;
    fs::rename(root.join("new"), root.join(format!("churn{}", number % 16)))
}

/// Returns how many files were synced when the server died.
fn kill_under_load(sandbox: &Sandbox, server: Daemon, before: u64) -> Result<u64> {
    let disk = DiskFile::new(sandbox)?;
    let filesystem = disk.mount()?;
    let root = filesystem.root();
    let (synced, over) = (AtomicU64::new(before), AtomicBool::new(false));
    let numbers = || (before..).take_while(|_| !over.load(Ordering::SeqCst));
    thread::scope(|scope| {
        let load = [
            scope.spawn(|| numbers().try_for_each(|number| churn(&root, number))),
            scope.spawn(|| {
                numbers().try_for_each(|number| {
                    write_synced(&root, number).map(|()| synced.store(number + 1, Ordering::SeqCst))
                })
            }),
        ];
        let loaded = sandbox.wait_until("the load", || {
            ensure!(!load.iter().any(|one| one.is_finished()), "a write failed before the kill");
            Ok(synced.load(Ordering::SeqCst) >= before + FILES_PER_ROUND)
        });
        let promised = synced.load(Ordering::SeqCst);
        drop(server);
        over.store(true, Ordering::SeqCst);
        loaded.and(disk.cut_off()).map(|()| promised)
    })
}

fn verify(disk: &DiskFile<'_>, sandbox: &Sandbox, files: u64) -> Result<()> {
    sandbox.run(&format!("e2fsck -f -n {DISK}"))?;
    let filesystem = disk.mount()?;
    for number in 0..files {
        let found = fs::read(filesystem.root().join(number.to_string()));
        let found = found.with_context(|| format!("cannot read synced file {number}"))?;
        ensure!(found == contents(number), "synced file {number} has changed");
    }
    Ok(())
}

/// The disk, while a [`DiskFile`] lives.
pub(super) const DISK: &str = "fuse/nbd";

/// Unmounts when dropped.
struct MountPoint<'a> {
    sandbox: &'a Sandbox,
    name: &'static str,
}

impl<'a> MountPoint<'a> {
    fn new(sandbox: &'a Sandbox, name: &'static str) -> Result<Self> {
        fs::create_dir_all(sandbox.path(name))?;
        Ok(Self { sandbox, name })
    }

    fn succeeds(&self, command: &str) -> bool {
        let output = self.sandbox.command(command).arg(self.name).output();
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
            eprintln!("warning: {} is still mounted", self.sandbox.path(self.name).display());
        }
    }
}

pub(super) struct DiskFile<'a> {
    // Declared first, to be unmounted while nbdfuse still runs.
    point: MountPoint<'a>,
    nbdfuse: Daemon,
}

impl<'a> DiskFile<'a> {
    pub(super) fn new(sandbox: &'a Sandbox) -> Result<Self> {
        let point = MountPoint::new(sandbox, "fuse")?;
        let nbdfuse =
            sandbox.start(&format!("nbdfuse {DISK} {URI}"), || sandbox.path(DISK).exists())?;
        Ok(Self { point, nbdfuse })
    }

    /// Fails all I/O on the file, so that nothing waits for a server that has gone.
    fn cut_off(&self) -> Result<()> {
        self.nbdfuse.signal(Signal::SIGKILL)
    }

    /// The kernel detaches the loop device when the filesystem is unmounted.
    pub(super) fn mount(&self) -> Result<Filesystem<'_>> {
        let point = MountPoint::new(self.point.sandbox, "ext4")?;
        point.sandbox.run(&format!("mount -t ext4 -o loop,errors=remount-ro {DISK} ext4"))?;
        Ok(Filesystem(point))
    }
}

pub(super) struct Filesystem<'a>(MountPoint<'a>);

impl Filesystem<'_> {
    pub(super) fn root(&self) -> PathBuf {
        self.0.sandbox.path(self.0.name)
    }

    /// Runs `work` while the filesystem is whole on its disk, and writes nothing.
    pub(super) fn while_frozen<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.0.sandbox.run(&format!("fsfreeze --freeze {}", self.0.name))?;
        let outcome = work();
        ensure!(self.0.succeeds("fsfreeze --unfreeze"), "the filesystem is still frozen");
        outcome
    }
}
