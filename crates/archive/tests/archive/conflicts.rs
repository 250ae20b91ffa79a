//! An import of changes destroys nothing that only its store has.

use std::cell::Cell;

use anyhow::Result;
use bluestore::{Depth, Store, Transaction};
use bluestore_archive::{Error, Event, Import, Scope, import};
use rstest::rstest;

use crate::history::*;

fn changes(store: &Store, tag: &str) -> Result<Vec<u8>> {
    Ok(archive(store, Scope::Store, since(tag))?)
}

#[track_caller]
fn refusal(store: &Store, archive: &[u8]) -> Error {
    let before = (contents(store).unwrap(), store.collections().unwrap());
    let Err(Error::NotApplied(cause)) = import(store, archive) else { panic!("it was applied") };
    assert!((contents(store).unwrap(), store.collections().unwrap()) == before);
    *cause
}

#[rstest]
#[case::data("vm", txn().write("vm", 9000, "mine").clone())]
#[case::size("vm", txn().truncate("vm", 2 * MIB).clone())]
#[case::attribute("vm", txn().attr_set("vm", "k", "mine").clone())]
#[case::omap("vm", txn().omap_set("vm", "k", "mine").clone())]
#[case::omap_header("vm", txn().omap_set_header("vm", "mine").clone())]
#[case::to_be_removed("doomed", txn().write("doomed", 0, "mine").clone())]
#[case::new_in_the_archive("new", txn().write("new", 0, "mine").clone())]
#[case::named_as_a_new_snapshot("vm@new", txn().write("vm@new", 0, "mine").clone())]
fn a_change_in_the_backup_stays_unless_the_import_is_forced(
    #[case] name: &str,
    #[case] change: Transaction,
) -> Result<()> {
    let ([store, mut backup], _, _folder) = changed_since_backup()?;
    store.commit("b", txn().write("new", 0, "theirs"))?;
    snapshot(&store, "new")?;
    backup.commit("b", &change)?;
    let bytes = changes(&store, "old")?;
    assert!(
        matches!(refusal(&backup, &bytes), Error::TargetChanged(it) if it == object("b", name))
    );
    Import::new(&backup).force(true).read(&bytes[..])?;
    assert!(contents(&backup)? == contents(&store)?);
    assert_eq!(backup.fsck(Depth::Metadata)?.findings, []);
    Ok(())
}

#[rstest]
#[case::missing(txn().remove("vm").remove("doomed").clone())]
#[case::as_the_base(txn().write("vm", 0, noise(0, MIB)).touch("doomed").clone())]
#[case::as_a_later_snapshot(txn().write("vm", 0, noise(1, BLOCK)).clone())]
#[case::as_the_result(txn().write("vm", 0, noise(2, 5000)).write("new", 0, "same").clone())]
fn a_change_that_holds_nothing_of_its_own_is_replaced(#[case] change: Transaction) -> Result<()> {
    let ([store, backup], _, _folder) = changed_since_backup()?;
    snapshot(&store, "new")?;
    store.commit("b", txn().write("vm", 0, noise(2, 5000)).write("new", 0, "same"))?;
    backup.commit("b", &change)?;
    import(&backup, &changes(&store, "old")?[..])?;
    assert!(contents(&backup)? == contents(&store)?);
    Ok(())
}

#[test]
fn a_source_that_is_written_after_each_snapshot_is_backed_up_in_order_and_only_so() -> Result<()> {
    let ([store, near, far], _folder) = stores();
    store.commit("a", txn().create_collection().write("vm", 0, noise(0, MIB)).touch("doomed"))?;
    // Two of these have no snapshot at first, so a full archive has them in no group.
    let write = |round: u64| {
        let mut change = txn();
        change.write("vm", round * BLOCK, noise(round, 99)).write("small", 0, noise(round, 9));
        store.commit("a", change.write("large", 5 * MIB, noise(round, 9)))
    };
    snapshot(&store, "0")?;
    store.commit("a", txn().write("doomed", 0, "late").write("large", 0, noise(0, 5 * MIB)))?;
    write(1)?;
    for (source, target) in [(&store, &near), (&near, &far)] {
        import(target, &archive(source, Scope::Store, None)?[..])?;
    }
    store.commit("a", txn().remove("doomed"))?;

    let mut archives = Vec::new();
    for (round, (base, next)) in (2..).zip([("0", None), ("0", Some("1")), ("1", Some("2"))]) {
        next.map(|tag| snapshot(&store, tag)).transpose()?;
        write(round)?;
        let bytes = changes(&store, base)?;
        import(&near, &bytes[..])?;
        import(&far, &changes(&near, base)?[..])?;
        assert!(contents(&near)? == contents(&store)? && contents(&far)? == contents(&store)?);
        for older in archives.iter().map(Vec::as_slice) {
            assert!(matches!(refusal(&near, older), Error::TargetNewer(_)));
        }
        archives.push(bytes);
    }
    Import::new(&near).force(true).read(&archives[0][..])?;
    assert!(near.read("a", "small", 0, 9)? == noise(2, 9));
    Ok(())
}

#[test]
fn what_came_from_another_store_is_not_superseded() -> Result<()> {
    let ([_, backup], bytes, _folder) = changed_since_backup()?;
    let ([other], _folder) = stores();
    other.commit("c", txn().create_collection().write("new", 0, "another's"))?;
    snapshot(&other, "theirs")?;
    import(&backup, &archive(&other, Scope::Store, None)?[..])?;
    assert!(
        matches!(refusal(&backup, &bytes), Error::TargetChanged(it) if it == object("c", "new"))
    );
    Ok(())
}

#[rstest]
fn a_write_after_the_check_is_not_lost(
    #[values(("a", "vm"), ("b", "vm"), ("b", "doomed"), ("c", "new"))] target: (&str, &str),
) -> Result<()> {
    let ([_, backup], bytes, _folder) = changed_since_backup()?;
    // The archive's last bytes are read after all checks.
    let (read, (collection, name)) = (Cell::new(0), target);
    let writer = |event: Event<'_>| {
        if let Event::Read(len @ 1..) = event
            && read.replace(read.get() + len) + len == bytes.len() as u64
        {
            backup.commit(collection, txn().write(name, 0, "mine")).unwrap();
        }
    };
    let (start, end) = bytes.split_at(bytes.len() - 512);
    let outcome = Import::new(&backup).on_event(&writer).read(std::io::Read::chain(start, end));
    let Err(Error::NotApplied(cause)) = outcome else { panic!("{outcome:?}") };
    assert!(matches!(*cause, Error::TargetChanged(it) if it == object(collection, name)));
    assert!(backup.read(collection, name, 0, 4)? == "mine" && backup.exists("a", "doomed")?);
    Ok(())
}

#[test]
fn an_rbd_diff_replaces_only_its_base_or_its_result() -> Result<()> {
    let ([store, other], _folder) = stores();
    store.commit("c", txn().create_collection().write("vm", 0, noise(0, MIB)))?;
    snapshot(&store, "one")?;
    let mut diffs = vec![rbd_diff(&store, "vm@one", None)?];
    for data in ["older", "newer"] {
        store.commit("c", txn().write("vm", 0, data))?;
        diffs.push(rbd_diff(&store, "vm", since("one"))?);
    }
    let apply = |nth: usize, force| {
        Import::new(&other).image(object("c", "vm")).force(force).read(&diffs[nth][..])
    };
    let is_refused = |nth, kept: &str| {
        matches!(apply(nth, false), Err(Error::TargetChanged(it)) if it == object("c", "vm"))
            && other.read("c", "vm", 0, 5).unwrap() == kept
    };
    other.commit("c", txn().create_collection().write("vm", 0, "mine"))?;
    assert!(is_refused(0, "mine") && !other.exists("c", "vm@one")?);
    apply(0, true)?;
    apply(2, false).and_then(|()| apply(2, false))?;
    assert!(is_refused(1, "newer"));
    apply(1, true)?;
    assert_eq!(other.read("c", "vm", 0, 5)?, "older");
    Ok(())
}

#[test]
fn a_backups_quota_follows_the_sources_and_refuses_none_of_its_data() -> Result<()> {
    let ([store, mut backup], _folder) = stores();
    store.commit("a", txn().create_collection().write("vm", 0, noise(0, MIB)))?;
    snapshot(&store, "0")?;
    store.commit("a", txn().set_quota(Some(MIB)))?;
    import(&backup, &archive(&store, Scope::Store, None)?[..])?;
    for (seed, quota) in (1..).zip([Some(3 * MIB), Some(BLOCK), None]) {
        store.commit("a", txn().set_quota(None))?;
        store.commit("a", txn().write("vm", 0, noise(seed, MIB)))?;
        store.commit("a", txn().set_quota(quota))?;
        import(&backup, &changes(&store, "0")?[..])?;
        assert!(contents(&backup)? == contents(&store)? && backup.usage("a")?.quota == quota);
        assert_eq!(backup.fsck(Depth::Metadata)?.findings, []);
    }
    Ok(())
}
