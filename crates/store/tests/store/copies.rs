//! A store that refers to a device by its path, when it is copied or moved.

use std::fs::{self, File};
use std::path::PathBuf;
use std::process::Command;

use bluestore::{ErrorKind, MkfsOptions, Store};
use rstest::rstest;

use crate::rig::*;

struct Scratch(tempfile::TempDir);

impl Scratch {
    /// With a blank file `device`.
    fn new() -> Result<Self> {
        let scratch = Self(tempfile::tempdir()?);
        File::create_new(scratch.path("device"))?.set_len(16 * MIB)?;
        Ok(scratch)
    }

    /// With a store `original` that has never been mounted, and whose db device is `device`.
    fn with_db_device() -> Result<Self> {
        let (scratch, mut mkfs) = (Self::new()?, MkfsOptions::default());
        mkfs.db_device = Some(scratch.path("device"));
        Store::mkfs(scratch.path("original"), 16 * MIB, &mkfs)?;
        Ok(scratch)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, command: &str) {
        let status = Command::new("sh").args(["-c", command]).current_dir(&self.0).status();
        assert!(status.unwrap().success());
    }

    fn mount(&self, name: &str, db_device: Option<&str>) -> bluestore::Result<Store> {
        let mut options = options(&[]);
        options.db_device = db_device.map(|name| self.path(name));
        Store::mount(self.path(name), &options)
    }
}

#[test]
fn a_copy_does_not_get_the_originals_db_device_and_works_with_its_own() -> Result {
    let scratch = Scratch::with_db_device()?;
    scratch.run("cp -r original copy; cp device before");
    for named in [None, Some("device")] {
        fails!(scratch.mount("copy", named), ErrorKind::SharedWithOriginal { .. });
    }
    Store::mount(scratch.path("copy"), &options(&[("read_only", "true")]))?.unmount()?;
    scratch.run("cmp device before; cp device its-own");

    drop(with_collection(scratch.mount("copy", Some("its-own"))?));
    assert_eq!(scratch.mount("copy", None)?.collections()?, [C]);
    assert!(scratch.mount("original", None)?.collections()?.is_empty());
    Ok(())
}

#[test]
fn a_renamed_store_opens_and_its_copy_still_does_not() -> Result {
    let scratch = Scratch::with_db_device()?;
    scratch.run("cp -r original copy; mv original renamed");
    fails!(scratch.mount("copy", None), ErrorKind::MovedOrCopied { .. });
    assert_clean(&mut scratch.mount("renamed", None)?);
    fails!(scratch.mount("copy", Some("device")), ErrorKind::SharedWithOriginal { .. });
    Ok(())
}

#[rstest]
#[case::to_another_filesystem("cp -r original moved; rm -r original", "device")]
#[case::with_its_db_device("mv original moved; mv device moved/fast", "moved/fast")]
fn a_moved_store_is_told_once_where_its_db_device_is(
    #[case] how: &str,
    #[case] db: &str,
) -> Result {
    let scratch = Scratch::with_db_device()?;
    drop(with_collection(scratch.mount("original", None)?));
    scratch.run(how);
    fails!(
        scratch.mount("moved", None),
        ErrorKind::BadDbDevice { .. } | ErrorKind::MovedOrCopied { .. }
    );
    scratch.mount("moved", Some(db))?.unmount()?;
    let mut store = scratch.mount("moved", None)?;
    assert_eq!(store.label().db_device.as_ref().unwrap().path, scratch.path(db));
    assert_eq!(store.collections()?, [C]);
    assert_clean(&mut store);
    Ok(())
}

#[test]
fn a_copy_of_a_link_is_no_copy_of_the_store() -> Result {
    let (scratch, mkfs) = (Scratch::new()?, MkfsOptions::default());
    Store::mkfs(scratch.path("original"), link(scratch.path("device")), &mkfs)?;
    scratch.run("cp -r original copy; cp -rL original real-copy");
    fails!(scratch.mount("copy", None), ErrorKind::SharedWithOriginal { .. });
    drop(with_collection(scratch.mount("real-copy", None)?));
    fs::rename(scratch.path("original"), scratch.path("renamed"))?;
    assert!(scratch.mount("renamed", None)?.collections()?.is_empty());
    Ok(())
}

#[rstest]
#[case::in_its_place("mv original kept; cp -a kept original", "original")]
#[case::beside_it("cp -a original copy; mv original kept", "copy")]
fn a_copy_is_refused_although_the_original_has_left_its_path(
    #[case] how: &str,
    #[case] copy: &str,
    #[values(false, true)] is_link: bool,
) -> Result {
    let scratch = if is_link { Scratch::new()? } else { Scratch::with_db_device()? };
    if is_link {
        Store::mkfs(scratch.path("original"), link(scratch.path("device")), &Default::default())?;
    }
    scratch.run(&format!("{how}; cp device before"));
    fails!(scratch.mount(copy, None), ErrorKind::MovedOrCopied { .. });
    scratch.run("cmp device before; rm -r kept");
    Store::mount(scratch.path(copy), &options(&[("adopt_devices", "true")]))?.unmount()?;
    assert_clean(&mut scratch.mount(copy, None)?);
    Ok(())
}
