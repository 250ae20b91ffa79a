//! A real filesystem on the disk, and a server that is killed under it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::thread;

use anyhow::{Context, Result, ensure};

use super::mounts::{DISK, DiskFile};
use crate::lab::{Daemon, Lab, noise};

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

pub(super) fn run(lab: &Lab) -> Result<()> {
    lab.step("ext4 through nbdfuse and a loop mount")?;
    let mut server = lab.serve(SERVE)?;
    let mut synced = FILES_PER_ROUND;
    {
        let disk = DiskFile::new(lab)?;
        lab.run(&format!("mkfs.ext4 -q -F {DISK}"))?;
        let filesystem = disk.mount()?;
        (0..synced).try_for_each(|number| write_synced(&filesystem.root(), number))?;
    }
    server.stop()?;
    server = lab.serve(SERVE)?;
    verify(&DiskFile::new(lab)?, lab, synced)?;

    for round in 1..=ROUNDS {
        lab.step(&format!("kill -9 under load, {round} of {ROUNDS} (nbdfuse may complain)"))?;
        synced = kill_under_load(lab, server, synced)?;
        ensure!(lab.path("bluestore.sock").exists(), "the server left no stale socket");
        server = lab.serve(SERVE)?;

        let disk = DiskFile::new(lab)?;
        let superblock = lab.run(&format!("dumpe2fs -h {DISK}"))?;
        ensure!(superblock.contains("needs_recovery"), "the filesystem was not caught mounted");
        lab.run(&format!("e2fsck -p -E journal_only {DISK}"))?;
        verify(&disk, lab, synced)?;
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
fn kill_under_load(lab: &Lab, server: Daemon, before: u64) -> Result<u64> {
    let disk = DiskFile::new(lab)?;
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
        let loaded = lab.wait_until("the load", || {
            ensure!(!load.iter().any(|one| one.is_finished()), "a write failed before the kill");
            Ok(synced.load(Ordering::SeqCst) >= before + FILES_PER_ROUND)
        });
        let promised = synced.load(Ordering::SeqCst);
        drop(server);
        over.store(true, Ordering::SeqCst);
        loaded.and(disk.cut_off()).map(|()| promised)
    })
}

fn verify(disk: &DiskFile<'_>, lab: &Lab, files: u64) -> Result<()> {
    lab.run(&format!("e2fsck -f -n {DISK}"))?;
    let filesystem = disk.mount()?;
    for number in 0..files {
        let found = fs::read(filesystem.root().join(number.to_string()));
        let found = found.with_context(|| format!("cannot read synced file {number}"))?;
        ensure!(found == contents(number), "synced file {number} has changed");
    }
    Ok(())
}
