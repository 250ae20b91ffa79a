//! The library's calls, old archives, and damage that must not pass for an archive's end.

mod conflicts;
mod history;

use std::fs::{self, File};
use std::path::Path;

use anyhow::Result;
use bluestore::{Compression, MkfsOptions, Options, Query, Store, Transaction};
use bluestore_archive::{Error, Export, Import, export, import};
use rstest::rstest;
use tempfile::TempDir;

const END: [u8; 1024] = [0; 1024];

fn new_store() -> Result<(Store, TempDir)> {
    let folder = tempfile::tempdir()?;
    Store::mkfs(&folder, 32 << 20, &MkfsOptions::default())?;
    Ok((Store::mount(&folder, &Options::default())?, folder))
}

fn member(kind: u8, path: &str, content: &[u8]) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.set_path(path).unwrap();
    header.set_size(content.len() as u64);
    header.as_old_mut().linkflag = [kind];
    header.set_cksum();
    let mut member = [header.as_bytes(), content].concat();
    member.resize(member.len().next_multiple_of(512), 0);
    member
}

/// Checks all that the fixtures hold. They are never written again.
fn check_fixture(store: &Store, is_shared: bool) -> Result<()> {
    assert_eq!(store.collections()?, ["disks", "empty", "snapshots"]);
    assert_eq!(store.stat_collection("empty")?.compression, Some(Compression::Zstd));
    assert_eq!(store.list("disks", &Query::all())?.items, [&b"base"[..], b"\xff/.."]);
    assert_eq!((store.stat("disks", b"\xff/..")?.size, store.statfs()?.objects), (0, 3));
    let base: Vec<u8> = (0..10_000).map(|at| (at % 251) as u8).chain([0; 9000]).collect();
    let clone = [&base[..4096], b"own", &base[4099..]].concat();
    for (collection, name, start) in [("disks", "base", base), ("snapshots", "monday", clone)] {
        assert!(store.read(collection, name, 0, 19_000)? == start);
        assert_eq!(store.read(collection, name, (1 << 30) - 1, 99)?, "\0far");
        assert_eq!(store.extents(collection, name, 0..u64::MAX, 9)?.len(), 2);
        assert_eq!(store.attr_get(collection, name, "colour")?.unwrap(), "blue");
        assert_eq!(store.omap_get(collection, name, "key")?.unwrap(), "value");
        assert_eq!(store.omap_get_header(collection, name)?.unwrap(), "header");
        assert_eq!(store.placements(collection, name, 0..4096, 1)?[0].shared, is_shared);
    }
    Ok(())
}

#[rstest]
fn an_old_archive_imports_whole_and_exports_again(
    #[values(1, 2)] format: u32,
    #[values("exclusive", "file", "stream", "folder")] way: &str,
) -> Result<()> {
    let path = Path::new("tests/fixtures").join(format!("format-{format}.tar"));
    let ((store, _folder), file) = (new_store()?, File::open(path)?);
    match way {
        "stream" => import(&store, file)?,
        "folder" => {
            let unpacked = tempfile::tempdir()?;
            tar::Archive::new(file).unpack(&unpacked)?;
            Import::new(&store).read_folder(unpacked.path().join("bluestore"))?;
        }
        _ => Import::new(&store).exclusive(way == "exclusive").read_file(&file)?,
    }
    check_fixture(&store, format == 2)?;

    let ((copy, _folder), mut again) = (new_store()?, Vec::new());
    export(&store, &mut again)?;
    import(&copy, &again[..])?;
    check_fixture(&copy, format == 2)
}

#[test]
fn a_snapshot_exports_its_one_collection_as_it_was() -> Result<()> {
    let ((store, _first), (copy, _second), mut archive) = (new_store()?, new_store()?, Vec::new());
    import(&store, &fs::read("tests/fixtures/format-2.tar")?[..])?;
    let snapshot = store.snapshot("snapshots")?;
    store.commit("snapshots", Transaction::new().remove("monday"))?;
    Export::new(&snapshot).write(&mut archive)?;
    import(&copy, &archive[..])?;
    assert_eq!(copy.collections()?, ["snapshots"]);
    assert!(copy.read("snapshots", "monday", 0, 19_000)? == snapshot.read("monday", 0, 19_000)?);
    Ok(())
}

#[test]
fn a_bad_file_is_named_and_the_others_are_stored() -> Result<()> {
    let (store, _folder) = new_store()?;
    let archive = [member(b'0', "top", b"x"), member(b'0', "c/a", b"text"), END.into()].concat();
    let Err(Error::Incomplete { failed: 1, path, source, .. }) = import(&store, &archive[..])
    else {
        panic!("the failure is not reported");
    };
    assert!(path == b"top" && matches!(*source, Error::NoCollection));
    assert_eq!(store.read("c", "a", 0, 9)?, "text");
    Import::new(&store).destination("d", "v1/").read(&archive[..])?;
    assert_eq!(store.list("d", &Query::all())?.items, [&b"v1/c/a"[..], b"v1/top"]);
    Ok(())
}

#[rstest]
#[case::pax(b'x', b"12 path=c/b\n")]
#[case::long_name(b'L', b"c/b\0")]
fn an_extension_header_without_its_file_is_damage(
    #[case] kind: u8,
    #[case] content: &[u8],
) -> Result<()> {
    let (store, _folder) = new_store()?;
    let archive = [member(b'0', "c/a", b"text"), member(kind, "x", content), END.into()].concat();
    assert!(matches!(import(&store, &archive[..]), Err(Error::Damaged(_))));
    assert_eq!(store.read("c", "a", 0, 9)?, "text");
    Ok(())
}

#[test]
fn a_lost_header_is_noticed_before_a_last_file_that_starts_with_zeros() -> Result<()> {
    let (store, _folder) = new_store()?;
    let mut image = member(b'0', "c/image", &[[0; 1024], [7; 1024]].concat());
    image[..512].fill(0);
    let archive = [member(b'0', "c/a", b"text"), image, END.into()].concat();
    assert!(matches!(import(&store, &archive[..]), Err(Error::TrailingData)));
    Ok(())
}
