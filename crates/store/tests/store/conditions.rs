//! Conditions and versions.

use bluestore::{Bytes, Condition, ErrorKind, Store, Transaction};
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
fn a_version_ends_with_its_own_objects_change_or_the_mount_and_not_otherwise() -> Result {
    let rig = AnyRig::new(16 * MIB);
    let store = rig.start(&[]);
    store.commit(C, txn().write("o", 0, noise(0, 9000)))?;
    let holds = |store: &Store, name: &str, version| {
        store.commit(C, txn().require(name, Condition::Unchanged(version))).is_ok()
    };
    let [present, absent] = ["o", "p"].map(|name| store.version(C, name).unwrap());
    store.commit(C, txn().clone_object("o", "other").require("o", Condition::Exists))?;
    store.commit("d", txn().create_collection().clone_object_from(C, "o", "p"))?;
    assert!(holds(&store, "o", present) && holds(&store, "p", absent));
    assert!(!holds(&store, "o", absent));

    store.commit(C, txn().touch("p").remove("p"))?;
    store.commit("d", txn().rename_from(C, "o", "o"))?;
    assert!(!holds(&store, "o", present) && !holds(&store, "p", absent));

    let before_split = store.version(C, "other")?;
    store.split_collection(C, "e", |_| true)?;
    assert!(!holds(&store, "other", before_split));

    store.unmount()?;
    let store = rig.mount(&[]);
    store.version(C, "o")?;
    assert!(!holds(&store, "o", present));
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
