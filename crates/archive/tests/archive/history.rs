//! Archives of snapshots, incremental backups, and rbd diffs.

use std::collections::BTreeMap;

use anyhow::Result;
use bluestore::{Bytes, Depth, Entry, FreezeId, MkfsOptions, Options, Query, Store, Transaction};
use bluestore_archive::{BaseProblem, Error, Export, Import, ObjectName, Scope, Since};
use bluestore_archive::{export, import, remove_snapshots, take_snapshots};
use rstest::rstest;
use tempfile::TempDir;

pub(crate) const BLOCK: u64 = 4096;
pub(crate) const MIB: u64 = 1 << 20;

pub(crate) fn stores<const N: usize>() -> ([Store; N], TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let new = |nth: usize| {
        let path = folder.path().join(nth.to_string());
        Store::mkfs(&path, 64 * MIB, &MkfsOptions::default()).unwrap();
        Store::mount(&path, &Options::default()).unwrap()
    };
    (std::array::from_fn(new), folder)
}

pub(crate) fn txn() -> Transaction {
    Transaction::new()
}

pub(crate) fn noise(seed: u64, len: u64) -> Vec<u8> {
    let mut bytes = vec![0; len as usize];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub(crate) fn object(collection: &str, name: &str) -> ObjectName {
    ObjectName { collection: collection.into(), name: name.into() }
}

/// The hash of its data, its runs of data, its tables and header, and whether it is frozen.
pub(crate) type Content =
    (u64, Vec<std::ops::Range<u64>>, [Vec<Entry>; 2], Option<Bytes>, Option<FreezeId>);

pub(crate) fn contents(store: &Store) -> Result<BTreeMap<String, Content>> {
    let mut all = BTreeMap::new();
    for collection in &store.collections()? {
        for name in &store.list(collection, &Query::all())?.items {
            let data =
                twox_hash::XxHash3_64::oneshot(&store.read(collection, name, 0, u64::MAX)?);
            let tables = [Store::attr_list, Store::omap_list]
                .map(|list| list(store, collection, name, &Query::all()).unwrap().items);
            let (runs, header) = (
                store.extents(collection, name, 0..u64::MAX, 999)?,
                store.omap_get_header(collection, name)?,
            );
            let content = (data, runs, tables, header, store.stat(collection, name)?.frozen);
            all.insert(format!("{collection}/{}", String::from_utf8_lossy(name)), content);
        }
    }
    Ok(all)
}

pub(crate) fn archive(store: &Store, scope: Scope, since: Option<Since>) -> Result<Vec<u8>, Error> {
    let (snapshot, mut bytes) = (store.snapshot_all()?, Vec::new());
    since.into_iter().fold(Export::new(&snapshot).only(scope), Export::since).write(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn since(tag: &str) -> Option<Since> {
    Some(Since::Tag(tag.parse().unwrap()))
}

pub(crate) fn snapshot(store: &Store, tag: &str) -> Result<u64> {
    Ok(take_snapshots(store, &Scope::Store, &tag.parse()?)?)
}

fn scribble(store: &Store, collection: &str, name: &str, rng: &mut fastrand::Rng) -> Result<()> {
    let mut change = txn();
    (0..10).for_each(|_| _ = change.write(name, rng.u64(..512) * BLOCK, noise(rng.u64(..), BLOCK)));
    Ok(store.commit(collection, &change)?)
}

#[rstest]
fn an_archive_of_clones_is_as_large_as_their_data_and_restores_their_sharing(
    #[values("snapshots", "a chain", "tenants", "no origin")] shape: &str,
    #[values(false, true)] unpacked: bool,
) -> Result<()> {
    let ([store, mut copy, last], folder) = stores();
    let rng = &mut fastrand::Rng::with_seed(1);
    store.commit("disks", txn().create_collection().write("0", 0, noise(0, 2 * MIB)))?;
    store.commit("clones", txn().create_collection().set_quota(Some(40 * MIB)))?;
    for nth in 1..=30 {
        let (name, before) = (&nth.to_string(), (nth - 1).to_string());
        let (from, source) =
            if shape == "a chain" && nth > 1 { ("clones", &*before) } else { ("disks", "0") };
        store.commit(
            "clones",
            txn().clone_object_from(from, source, name).attr_set(name, "nth", name.clone()),
        )?;
        match shape {
            "a chain" | "tenants" => scribble(&store, "clones", name, rng)?,
            _ => scribble(&store, "disks", "0", rng)?,
        }
    }
    store.commit("disks", txn().clone_range("0", 0, MIB, "shifted", BLOCK).freeze("shifted"))?;
    if shape == "no origin" {
        store.commit("disks", txn().remove("0"))?;
    }
    store.drain()?;

    let allocated = store.statfs()?.allocated;
    let mut source = &store;
    for target in [&copy, &last] {
        let mut bytes = Vec::new();
        export(source, &mut bytes)?;
        assert!((bytes.len() as u64) < allocated * 21 / 20, "{} for {allocated}", bytes.len());
        let before = target.metrics().counters["device_flushes"];
        if unpacked {
            let scratch = tempfile::tempdir_in(&folder)?;
            tar::Archive::new(&bytes[..]).unpack(&scratch)?;
            Import::new(target).read_folder(scratch.path().join("bluestore"))?;
        } else {
            import(target, &bytes[..])?;
        }
        assert!(target.metrics().counters["device_flushes"] - before < 1000);
        assert!(contents(target)? == contents(&store)?);
        assert_eq!(
            (target.statfs()?.allocated, target.usage("clones")?.quota),
            (allocated, Some(40 * MIB))
        );
        source = target;
    }
    assert_eq!(copy.fsck(Depth::Deep)?.findings, []);
    Ok(())
}

#[test]
fn incremental_backups_of_a_store_keep_two_more_the_same() -> Result<()> {
    let ([store, mut near, far], _folder) = stores();
    let rng = &mut fastrand::Rng::with_seed(2);
    store.commit(
        "a",
        txn().create_collection().write("vm", 0, noise(0, 2 * MIB)).write("me@host", 0, "mail"),
    )?;
    store.commit(
        "b",
        txn().create_collection().touch("t").omap_set("t", "k", "v").omap_set_header("t", "h"),
    )?;
    assert_eq!(snapshot(&store, "0")?, 3);
    for target in [&near, &far] {
        import(target, &archive(&store, Scope::Store, None)?[..])?;
    }
    let changes = [
        ("a", txn().zero("vm", 5000, MIB).attr_set("vm", "owner", "me").clone()),
        (
            "a",
            txn()
                .truncate("vm", MIB + 77)
                .clone_object("vm", "new")
                .attr_remove("vm", "owner")
                .clone(),
        ),
        ("b", txn().omap_clear("t").omap_set("t", "k", "v").omap_set("t", "l", "w").clone()),
        ("c", txn().create_collection().write("fresh", 9000, "data").clone()),
        ("a", txn().remove("me@host").rename("new", "renamed").clone()),
        ("a", txn().touch("vm").clone()),
    ];
    for (hour, (collection, change)) in (1..).zip(changes) {
        scribble(&store, "a", "vm", rng)?;
        store.commit(collection, &change)?;
        snapshot(&store, &format!("{hour}-half"))?;
        scribble(&store, "a", "vm", rng)?;
        snapshot(&store, &hour.to_string())?;
        let base = (hour - 1).to_string();
        for (source, target) in [(&store, &near), (&near, &far)] {
            let bytes = archive(source, Scope::Store, since(&base))?;
            assert!(bytes.len() < 400_000, "{} bytes in hour {hour}", bytes.len());
            // Doing it twice does no harm.
            import(target, &bytes[..]).and_then(|()| import(target, &bytes[..]))?;
            assert!(contents(target)? == contents(&store)?, "hour {hour}");
        }
        for each in [&store, &near, &far] {
            remove_snapshots(each, &Scope::Store, &base.parse()?)?;
        }
    }
    assert_eq!(near.fsck(Depth::Deep)?.findings, []);
    assert!(near.statfs()?.allocated < store.statfs()?.allocated * 5 / 4);
    Ok(())
}

/// A store with a backup as of the tag `old`, and the archive of what has changed since.
pub(crate) fn changed_since_backup() -> Result<([Store; 2], Vec<u8>, TempDir)> {
    let ([store, backup], folder) = stores();
    for collection in ["a", "b"] {
        store.commit(
            collection,
            txn().create_collection().write("vm", 0, noise(0, MIB)).touch("doomed"),
        )?;
    }
    snapshot(&store, "old")?;
    import(&backup, &archive(&store, Scope::Store, None)?[..])?;
    for collection in ["a", "b"] {
        store.commit(collection, txn().write("vm", 0, noise(1, BLOCK)).remove("doomed"))?;
    }
    store.commit("c", txn().create_collection().touch("new"))?;
    let bytes = archive(&store, Scope::Store, since("old"))?;
    Ok(([store, backup], bytes, folder))
}

#[rstest]
#[case::missing(txn().remove("vm@old").clone(), BaseProblem::Missing)]
#[case::thawed(txn().thaw("vm@old").clone(), BaseProblem::NotFrozen)]
#[case::changed(txn().thaw("vm@old").write("vm@old", 9, "x").freeze("vm@old").clone(), BaseProblem::Other)]
fn a_wrong_base_is_refused_and_nothing_changes(
    #[case] harm: Transaction,
    #[case] problem: BaseProblem,
) -> Result<()> {
    let ([_, backup], bytes, _folder) = changed_since_backup()?;
    backup.commit("b", &harm)?;
    let before = contents(&backup)?;
    let Err(Error::NotApplied(cause)) = import(&backup, &bytes[..]) else {
        panic!("it was applied")
    };
    assert!(
        matches!(*cause, Error::WrongBase(ref base, it) if it == problem && *base == object("b", "vm@old"))
    );
    assert!(contents(&backup)? == before && backup.collections()? == ["a", "b"]);
    Ok(())
}

#[test]
fn an_incremental_archive_that_is_cut_or_damaged_anywhere_is_applied_whole_or_not_at_all()
-> Result<()> {
    let ([store, mut backup], bytes, _folder) = changed_since_backup()?;
    let before = contents(&backup)?;
    // Byte 2 of a block is in a header's path, in a record, or in data.
    for at in (512..bytes.len() - 1024).step_by(512) {
        let mut damaged = bytes.clone();
        damaged[at + 2] ^= 1;
        for input in [&bytes[..at], &damaged] {
            assert!(
                import(&backup, input).is_err() && contents(&backup)? == before,
                "at byte {at}"
            );
        }
    }
    import(&backup, &bytes[..])?;
    assert!(contents(&backup)? == contents(&store)?);
    assert_eq!(backup.fsck(Depth::Metadata)?.findings, []);
    Ok(())
}

#[test]
fn one_object_goes_with_its_snapshots_or_since_any_frozen_object() -> Result<()> {
    let ([store, backup], _, _folder) = changed_since_backup()?;
    let ([other], _folder) = stores();
    let only = |name| Scope::Object(object("a", name));
    import(&other, &archive(&store, only("vm"), None)?[..])?;
    assert!(contents(&other)?.keys().eq(["a/vm", "a/vm@old"]));

    // A snapshot alone does not say that its object is gone.
    import(&backup, &archive(&store, only("vm@old"), since("old"))?[..])?;
    let base = Some(Since::Object(object("b", "vm@old")));
    import(&backup, &archive(&store, only("vm"), base)?[..])?;
    assert!(
        contents(&backup)?["a/vm"] == contents(&store)?["a/vm"] && backup.exists("a", "doomed")?
    );

    let thawed = Some(Since::Object(object("b", "vm")));
    assert!(matches!(archive(&store, only("vm"), thawed), Err(Error::BaseNotFrozen(_))));
    assert!(matches!(archive(&store, Scope::Store, since("typo")), Err(Error::NoSuchTag(_))));
    assert!(matches!(archive(&store, only("v"), None), Err(Error::Store(_))));
    assert!(matches!(snapshot(&store, "old").unwrap_err().downcast()?, Error::TagInUse(_)));
    Ok(())
}

pub(crate) fn rbd_diff(store: &Store, name: &str, since: Option<Since>) -> Result<Vec<u8>> {
    let (snapshot, mut bytes) = (store.snapshot_all()?, Vec::new());
    let export = Export::new(&snapshot).only(Scope::Object(object("c", name)));
    since.into_iter().fold(export, Export::since).write_rbd_diff(&mut bytes)?;
    Ok(bytes)
}

#[test]
fn an_rbd_diff_has_these_bytes_and_is_applied_whole_or_not_at_all() -> Result<()> {
    let ([store, other], _folder) = stores();
    store.commit("c", txn().create_collection().write("vm", 0, noise(0, 3 * BLOCK)))?;
    snapshot(&store, "one")?;
    store.commit("c", txn().zero("vm", 0, BLOCK).write("vm", 3 * BLOCK, "end"))?;
    snapshot(&store, "two")?;
    let diff = rbd_diff(&store, "vm@two", since("one"))?;
    let numbers =
        |numbers: &[u64]| numbers.iter().flat_map(|it| it.to_le_bytes()).collect::<Vec<_>>();
    let expected = [
        &b"rbd diff v1\nf\x03\0\0\0onet\x03\0\0\0twos"[..],
        &numbers(&[3 * BLOCK + 3]),
        b"z",
        &numbers(&[0, BLOCK]),
        b"w",
        &numbers(&[3 * BLOCK, 3]),
        b"ende",
    ];
    assert_eq!(diff, expected.concat());

    let apply = |diff: &[u8]| Import::new(&other).image(object("c", "vm")).read(diff);
    assert!(matches!(apply(&diff), Err(Error::WrongBase(_, BaseProblem::Missing))));
    assert!(matches!(import(&other, &diff[..]), Err(Error::RbdWithoutImage)));
    assert!(matches!(apply(b"rbd diff v2\ne"), Err(Error::RbdVersion)));
    apply(&rbd_diff(&store, "vm@one", None)?)?;
    let before = contents(&other)?;
    assert!((10..diff.len()).all(|len| matches!(apply(&diff[..len]), Err(Error::Truncated))));
    assert!(matches!(apply(&[&diff[..], b"e"].concat()), Err(Error::TrailingData)));
    assert!(contents(&other)? == before);
    apply(&diff)?;
    let data = |store| {
        contents(store).unwrap().into_iter().map(|(name, it)| (name, it.0, it.1, it.4.is_some()))
    };
    assert!(data(&other).eq(data(&store)));
    assert!(matches!(apply(&diff), Err(Error::TargetFrozen(_))));
    Ok(())
}

#[test]
fn a_store_without_the_base_loses_nothing_to_a_removal() -> Result<()> {
    let ([store, _], _, _folder) = changed_since_backup()?;
    let ([other], _folder) = stores();
    other.commit("a", txn().create_collection().write("doomed", 0, "another's"))?;
    let removal = archive(&store, Scope::Object(object("a", "doomed")), since("old"))?;
    assert!(matches!(import(&other, &removal[..]), Err(Error::NotApplied(_))));
    assert!(other.exists("a", "doomed")?);
    Ok(())
}

#[test]
fn an_old_frozen_object_that_the_backup_lacks_is_named() -> Result<()> {
    let ([store, backup], _folder) = stores();
    store.commit("other", txn().create_collection().write("image", 0, "old").freeze("image"))?;
    store.commit("a", txn().create_collection().touch("vm"))?;
    snapshot(&store, "old")?;
    let (scope, image) = (|| Scope::Collection("a".into()), object("a", "image"));
    import(&backup, &archive(&store, scope(), None)?[..])?;
    store.merge_collection("other", "a")?;

    let changes = archive(&store, scope(), since("old"))?;
    let Err(Error::NotApplied(cause)) = import(&backup, &changes[..]) else { panic!("applied") };
    assert!(matches!(*cause, Error::WrongBase(ref it, BaseProblem::Missing) if *it == image));
    import(&backup, &archive(&store, Scope::Object(image), None)?[..])?;
    import(&backup, &changes[..])?;
    assert!(contents(&backup)? == contents(&store)?);
    Ok(())
}
