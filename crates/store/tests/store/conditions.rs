//! Conditions and versions.

use bluestore::{Bytes, Condition, ErrorKind, Store, Transaction, Version};
use rstest::rstest;

use crate::rig::*;

fn next(count: &[u8]) -> Bytes {
    (u64::from_le_bytes(count.try_into().unwrap()) + 1).to_le_bytes().to_vec().into()
}

fn by_version(store: &Store) -> Result<Transaction> {
    let (unchanged, mut change) = (Condition::Unchanged(store.version(C, "n")?), txn());
    change.require("n", unchanged).write("n", 0, next(&store.read(C, "n", 0, 8)?));
    Ok(change)
}

fn by_omap(store: &Store) -> Result<Transaction> {
    let (old, mut change) = (store.omap_get(C, "n", "k")?, txn());
    let new = next(old.as_deref().unwrap_or(&[0; 8]));
    change
        .require("n", Condition::omap("k", old))
        .omap_set("n", "k", new.clone())
        .write("n", 0, new);
    Ok(change)
}

#[rstest]
fn sixteen_threads_count_without_a_lost_update(
    #[values(by_version, by_omap)] increment: fn(&Store) -> Result<Transaction>,
) -> Result {
    let store = store();
    store.commit(C, txn().write("n", 0, vec![0; 8]))?;
    let count_once = || loop {
        let change = increment(&store).unwrap();
        std::thread::yield_now();
        match store.submit(C, &change) {
            Ok(commit) => break commit.wait().unwrap(),
            refused => drop(fails!(refused, ErrorKind::ConditionFailed(_))),
        }
    };
    std::thread::scope(|scope| {
        (0..16).for_each(|_| _ = scope.spawn(|| (0..50).for_each(|_| count_once())))
    });
    assert_holds(&store, "n", &800u64.to_le_bytes());
    Ok(())
}

#[test]
fn a_failed_condition_names_itself_and_undoes_what_came_before() -> Result {
    let store = store();
    let wanted = Condition::attribute("k", Some("b".into()));
    let refused =
        store.commit(C, txn().touch("o").attr_set("o", "k", "a").require("o", wanted.clone()));
    let error = fails!(refused, ErrorKind::ConditionFailed(failed) if *failed == wanted);
    let message =
        "require c/o: the transaction requires that the attribute \"k\" has the given value";
    assert_eq!(error.to_string(), message);
    store.commit(
        C,
        txn().require("o", Condition::Absent).touch("o").require("o", Condition::Exists),
    )?;
    Ok(())
}

#[test]
fn every_change_gives_a_version_that_the_name_never_had() -> Result {
    let store = Rig::new(16 * MIB).start(&[("step_size", "256k")]);
    store.commit(C, txn().write("p", 0, noise(0, MIB)))?;
    store.commit("d", txn().create_collection().touch("x").touch("y"))?;
    let mut had = vec![store.version(C, "o")?];
    assert_eq!(had, [Version::ABSENT]);
    for change in [
        txn().write("o", 0, noise(1, MIB)),
        txn().write("o", 300 * KIB, "in a shard of its own"),
        txn().zero("o", 0, 5),
        txn().truncate("o", 9000),
        txn().attr_set("o", "k", "v"),
        txn().attr_set("o", "k", "w"),
        txn().attr_remove("o", "k"),
        txn().omap_set("o", "k", "v"),
        txn().omap_set_header("o", "v"),
        txn().omap_remove_range("o", "a", "z"),
        txn().omap_clear("o"),
        txn().clone_range("p", 0, 5, "o", 0),
        txn().clone_object("p", "o"),
        txn().rename("o", "q").rename("q", "o"),
        txn().remove("o").touch("o"),
        txn().clone_object_from("d", "x", "o"),
        txn().remove("o").rename_from("d", "y", "o"),
    ] {
        let before = store.version(C, "o")?;
        // The condition is on the state before the transaction, wherever it stands.
        let commit = store.submit(C, change.require("o", Condition::Unchanged(before)))?;
        let version = store.stat(C, "o")?.version;
        assert!(!had.contains(&version) && commit.version() == Some(version), "{change:?}");
        assert!(holds(&store, "o", version) && !holds(&store, "o", before));
        had.push(version);
    }
    store.upload(C, "o")?.finish()?.wait()?;
    assert!(!had.contains(&store.version(C, "o")?));
    Ok(())
}

fn holds(store: &Store, name: &str, version: Version) -> bool {
    store.submit(C, txn().require(name, Condition::Unchanged(version))).is_ok()
}

#[test]
fn a_version_outlasts_clones_of_its_object_splits_and_mounts() -> Result {
    let rig = AnyRig::new(16 * MIB);
    let store = rig.start(&[("step_size", "256k")]);
    store.commit(C, txn().write("o", 0, noise(0, MIB)).write("small", 0, noise(1, 9000)))?;
    let version = store.version(C, "o")?;
    store.commit(C, txn().clone_object("o", "p").clone_range("small", 0, 8192, "q", 0))?;
    store.commit("d", txn().create_collection().clone_object_from(C, "o", "p"))?;
    store.split_collection(C, "e", |_| true)?;
    assert!(!holds(&store, "o", version) && holds(&store, "o", Version::ABSENT));
    store.merge_collection("e", C)?;
    store.unmount()?;
    let store = rig.mount(&[]);
    assert!(holds(&store, "o", version) && holds(&store, "small", version));
    Ok(())
}

#[test]
fn a_version_that_a_crash_has_lost_is_not_given_again() -> Result {
    let rig = Rig::new(16 * MIB);
    let store = rig.start(LAZY);
    store.commit(C, txn().write("o", 0, "a"))?;
    let (durable, power) = (store.version(C, "o")?, rig.device.power());
    let lost = store.submit_lazily(C, txn().write("o", 0, "b"))?.version().unwrap();
    power.cut();
    drop(store);
    rig.device.power_cycle();

    let store = rig.mount(&[]);
    assert!(holds(&store, "o", durable));
    for _ in 0..9 {
        store.commit(C, txn().write("o", 0, "c"))?;
        assert!(!holds(&store, "o", lost));
    }
    Ok(())
}

#[test]
fn an_assigned_version_is_no_version_of_the_store() -> Result {
    let store = store();
    store.commit(C, txn().touch("a").assign_version(2).touch("b").assign_version(0).touch("c"))?;
    let versions = ["a", "b", "c"].map(|name| store.version(C, name).unwrap());
    assert_eq!(versions.map(Version::assigned), [None, Some(2), Some(0)]);
    assert_eq!(versions.map(|it| it.to_string()), ["2-2", "0-2", "0-0"]);
    assert!(!holds(&store, "missing", versions[2]));

    let of_a_past_mount = serde_json::from_str(r#"{"mount": 8135, "number": 2}"#)?;
    assert!(!["a", "b", "missing"].iter().any(|name| holds(&store, name, of_a_past_mount)));
    Ok(())
}

#[test]
fn an_incarnation_outlasts_changes_but_no_replacement() -> Result {
    let store = store();
    let holds = |condition| store.commit(C, txn().require("a", condition)).is_ok();
    store.commit(C, txn().write("a", 0, "data").touch("b"))?;
    let first = Condition::Incarnation(store.incarnation(C, "a")?);
    store.commit(C, txn().truncate("a", 3).rename("a", "c").rename("c", "a"))?;
    assert!(holds(first));
    assert_eq!([3, 4].map(Condition::MinSize).map(holds), [true, false]);

    for replacement in
        [txn().clone_object("b", "a"), txn().remove("a").touch("a"), txn().remove("a")]
    {
        let before = Condition::Incarnation(store.incarnation(C, "a")?);
        store.commit(C, replacement)?;
        assert!(!holds(before));
    }
    assert!(!holds(Condition::MinSize(0)));
    Ok(())
}
