use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{Options, Store};
use bluestore_crash::{History, Workload, transaction};
use rstest::rstest;

use super::{SIZE, mkfs_options, next};

/// A filesystem of 24 MiB, unmounted when dropped.
struct SmallFilesystem<'a>(&'a Path);

impl<'a> SmallFilesystem<'a> {
    fn mount(at: &'a Path) -> Option<Self> {
        let mount =
            Command::new("mount").args(["-t", "tmpfs", "-osize=24m", "none"]).arg(at).output();
        mount.ok()?.status.success().then(|| Self(at))
    }
}

impl Drop for SmallFilesystem<'_> {
    fn drop(&mut self) {
        drop(Command::new("umount").arg("--lazy").arg(self.0).status());
    }
}

enum Under {
    Db,
    Block,
}

#[rstest]
fn a_full_filesystem_stops_the_store_and_loses_nothing(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(Under::Db, Under::Block)] under: Under,
) -> Result<()> {
    let (small, roomy) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let Some(_mounted) = SmallFilesystem::mount(small.path()) else {
        return Ok(writeln!(io::stderr(), "SKIPPED: mounting a small filesystem needs root")?);
    };
    let (path, file) = match under {
        Under::Db => (small.path().join("store"), roomy.path().join("file")),
        Under::Block => (roomy.path().join("store"), small.path().join("file")),
    };
    File::create_new(&file)?.set_len(SIZE)?;
    let (mut mkfs, mut options) = (mkfs_options(commit, 256 << 10), Options::default());
    // Before Linux 6.6, tmpfs refuses O_DIRECT.
    options.device.buffered = matches!(under, Under::Block);
    mkfs.device = options.device.clone();
    Store::mkfs_device(&path, &file, &mkfs)?;

    let (mut workload, mut history) = (Workload::new(5), History::default());
    let ballast = small.path().join("ballast");
    for room in [300 << 10, 0, 100 << 10] {
        let store = Store::mount(&path, &options)?;
        let mut filler = File::create(&ballast)?;
        assert_eq!(
            io::copy(&mut io::repeat(1), &mut filler).unwrap_err().kind(),
            io::ErrorKind::StorageFull
        );
        filler.set_len(filler.metadata()?.len() - room)?;

        let error = (0..10_000).find_map(|_| {
            let (ticket, collection, ops) = next(&mut workload, &mut history);
            store.commit(collection, &transaction(&ops)).map(|()| history.acknowledge(ticket)).err()
        });
        assert!(error.as_ref().is_some_and(|error| error.is_no_space()), "{error:?}");
        assert!(store.unmount().unwrap_err().is_no_space());
        // A mount that finds no room either must do no harm.
        if let Err(error) = Store::mount(&path, &options) {
            assert!(error.is_no_space(), "{error}");
        }

        drop(filler);
        fs::remove_file(&ballast)?;
        history.check(&mut Store::mount(&path, &options)?)?;
    }
    Ok(())
}
