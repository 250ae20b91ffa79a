use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::Result;
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{Depth, ErrorKind, MountEvent, Options, Store, Transaction};
use bluestore_crash::{History, Workload, transaction};
use rstest::rstest;

use super::{SIZE, link, mkfs_options, next};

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

/// A sparse store that is far larger than the filesystem at `folder`, and the options to mount it.
fn oversized_store(folder: &Path, commit: CommitMode) -> Result<(PathBuf, Options)> {
    let (path, mut options) = (folder.join("store"), Options::default());
    let mut mkfs = mkfs_options(commit, 256 << 10);
    options.device.buffered = true;
    mkfs.device = options.device.clone();
    Store::mkfs(&path, 1 << 30, &mkfs)?;
    Ok((path, options))
}

#[rstest]
fn a_full_filesystem_stops_the_store_and_loses_nothing(
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    let (small, roomy) = (tempfile::tempdir()?, tempfile::tempdir()?);
    let Some(_mounted) = SmallFilesystem::mount(small.path()) else {
        return Ok(writeln!(io::stderr(), "SKIPPED: mounting a small filesystem needs root")?);
    };
    let (path, file) = (roomy.path().join("store"), small.path().join("file"));
    File::create_new(&file)?.set_len(SIZE)?;
    let (mut mkfs, mut options) = (mkfs_options(commit, 256 << 10), Options::default());
    // Before Linux 6.6, tmpfs refuses O_DIRECT.
    options.device.buffered = true;
    mkfs.device = options.device.clone();
    Store::mkfs(&path, link(&file), &mkfs)?;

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
        assert!(store.unmount().err().is_none_or(|error| error.is_no_space()));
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

#[rstest]
fn a_whole_store_on_a_full_filesystem_mounts_reads_and_removes(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] others_take_the_rest: bool,
) -> Result<()> {
    let small = tempfile::tempdir()?;
    let Some(_mounted) = SmallFilesystem::mount(small.path()) else {
        return Ok(writeln!(io::stderr(), "SKIPPED: mounting a small filesystem needs root")?);
    };
    let (path, options) = oversized_store(small.path(), commit)?;
    let mount = || Store::mount(&path, &options);
    let kept = vec![7; 3 << 20];
    mount()?.commit("c", Transaction::new().create_collection().write("kept", 0, kept.clone()))?;
    let store = mount()?;
    let too_much = store.commit("c", Transaction::new().write("lost", 0, vec![8; 30 << 20]));
    assert!(matches!(too_much.unwrap_err().kind(), ErrorKind::NoSpace { .. }));
    store.unmount()?;

    let mut ballast = File::create(small.path().join("ballast"))?;
    let mut visit = || {
        if others_take_the_rest {
            io::copy(&mut io::repeat(1), &mut ballast).unwrap_err();
        }
        mount()
    };
    for _ in 0..20 {
        let store = visit()?;
        assert!(store.read("c", "kept", 0, 1 << 30)? == kept);
        store.unmount()?;
    }
    let mut store = visit()?;
    store.commit("c", Transaction::new().remove("kept"))?;
    store.compact()?;
    assert!(store.fsck(Depth::Deep)?.is_clean());
    store.unmount()?;
    Ok(mount()?.commit("c", Transaction::new().write("new", 0, vec![9; 1 << 20]))?)
}

#[test]
fn a_lone_writer_who_fills_the_filesystem_leaves_a_store_that_mounts() -> Result<()> {
    let small = tempfile::tempdir()?;
    let Some(_mounted) = SmallFilesystem::mount(small.path()) else {
        return Ok(writeln!(io::stderr(), "SKIPPED: mounting a small filesystem needs root")?);
    };
    let (path, options) = oversized_store(small.path(), Journal)?;
    let store = Store::mount(&path, &options)?;
    store.commit("c", Transaction::new().create_collection())?;
    let put =
        |nth: &u32| store.commit("c", Transaction::new().write(nth.to_string(), 0, vec![7; 8000]));
    let last = (0..).take_while(|nth| put(nth).is_ok()).last().unwrap();
    assert!(last > 200, "{last}");
    drop(store);

    let mut store = Store::mount(&path, &options)?;
    assert_eq!(store.read("c", last.to_string(), 0, 9000)?, vec![7; 8000]);
    assert!(store.fsck(Depth::Deep)?.is_clean());
    Ok(())
}

fn shell(command: &str, folder: &Path) -> bool {
    let output = Command::new("sh").args(["-c", command]).current_dir(folder).output();
    output.is_ok_and(|output| output.status.success())
}

/// `prepare` runs in a scratch folder, where `outside` is a store and `fs` a new filesystem that has
/// another, `fs/store`. It is then filled to the last block.
#[rstest]
#[case::a_sparse_copy("ext4", "rm -r fs/store; cp -r --sparse=always outside fs/store")]
#[case::btrfs("btrfs", "true")]
#[case::moved_to_btrfs("btrfs", "rm -r fs/store; mv outside fs/store")]
#[case::a_reflink_copy("xfs", "cp -r --reflink=always fs/store fs/copy")]
fn a_store_whose_overwrites_need_space_is_read_and_emptied_on_a_full_filesystem(
    #[case] kind: &str,
    #[case] prepare: &str,
    #[values(Journal, KvLog)] commit: CommitMode,
) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let (folder, filesystem) = (scratch.path(), scratch.path().join("fs"));
    let make = format!("truncate -s 320M image && mkfs.{kind} -q image && mkdir fs");
    if !shell(&format!("{make} && mount -o loop image fs"), folder) {
        return Ok(writeln!(io::stderr(), "SKIPPED: this needs root, and {kind}")?);
    }
    let _mounted = SmallFilesystem(&filesystem);
    let (path, options, data) = (filesystem.join("store"), Options::default(), vec![7; 3 << 20]);
    for path in [&path, &folder.join("outside")] {
        Store::mkfs(path, 2 << 30, &mkfs_options(commit, 4 << 20))?;
        let mut work = Transaction::new();
        work.create_collection().write("a", 0, data.clone()).write("b", 0, data.clone());
        Store::mount(path, &options)?.commit("c", &work)?;
    }
    let fill = "for n in 1 2 3; do cat /dev/zero >fs/filler$n; sync -f fs; done";
    assert!(shell(&format!("{prepare} && {fill}"), folder));

    let store = Store::mount(&path, &options)?;
    assert!(store.read("c", "a", 0, 4 << 20)? == data);
    let put = store.commit("c", Transaction::new().write("more", 0, vec![8; 1 << 20]));
    assert!(matches!(put.unwrap_err().kind(), ErrorKind::NoSpace { .. }));
    store.unmount()?;
    // Whatever filled the filesystem is still at it.
    assert!(shell(&fill.replace("filler", "more"), folder));
    for name in ["a", "b"] {
        let store = Store::mount(&path, &options)?;
        store.commit("c", Transaction::new().remove(name))?;
        store.unmount()?;
    }
    let mut store = Store::mount(&path, &options)?;
    assert!(store.fsck(Depth::Deep)?.is_clean() && store.statfs()?.objects == 0);
    Ok(())
}

#[test]
fn a_store_that_cannot_write_a_byte_is_still_read() -> Result<()> {
    let small = tempfile::tempdir()?;
    let Some(_mounted) = SmallFilesystem::mount(small.path()) else {
        return Ok(writeln!(io::stderr(), "SKIPPED: mounting a small filesystem needs root")?);
    };
    let (path, mut options) = (small.path().join("store"), Options::default());
    let mut mkfs = mkfs_options(Journal, 256 << 10);
    (options.device.buffered, mkfs.device.buffered) = (true, true);
    // So small a device has no ballast, and its sparse copy has holes wherever a mount writes.
    File::create_new(small.path().join("image"))?.set_len(7 << 20)?;
    Store::mkfs(small.path().join("image"), bluestore::Backing::InPlace, &mkfs)?;
    let store = Store::mount(small.path().join("image"), &options)?;
    store.commit("c", Transaction::new().create_collection().write("a", 0, "kept"))?;
    store.unmount()?;
    assert!(shell(
        "cp --sparse=always image store && rm image && ! cat /dev/zero >filler",
        small.path()
    ));

    let store = Store::mount(&path, &options)?;
    assert_eq!(store.mount_events().last(), Some(&MountEvent::NoSpaceToWrite));
    assert_eq!(store.read("c", "a", 0, 9)?, "kept");
    assert!(store.commit("c", Transaction::new().touch("b")).unwrap_err().is_no_space());
    Ok(store.unmount()?)
}
