//! One suite for the store's interface, run over each thing that has it. It is here since only this
//! crate can start them all.

use std::any::Any;
use std::sync::Arc;
use std::thread;

use bluestore::{Condition, ErrorKind, Query, Readable, Table, Writable};
use bluestore_remote::Server;
use bluestore_replica::Client;
use rstest::rstest;

use self::Kind::{Cluster, Local, Served, ServedSnapshot, Snapshot};
use crate::rig::*;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Kind {
    Local,
    /// It is changed through its store, and each read is of a new snapshot.
    Snapshot,
    Served,
    ServedSnapshot,
    Cluster,
}

/// It has the empty collection [`C`].
struct Subject {
    kind: Kind,
    store: Arc<dyn Writable>,
    _servers: Box<dyn Any>,
}

impl Subject {
    fn new(kind: Kind) -> Result<Self> {
        if kind == Cluster {
            let rig = Rig::with(2, |_| {});
            let client = Client::connect(&address_of(&rig.machines))?;
            return Ok(Self { kind, store: Arc::new(client), _servers: Box::new(rig) });
        }
        let store = Arc::new(Machine::new(128 * MIB).mount());
        store.commit(C, txn().create_collection())?;
        if matches!(kind, Local | Snapshot) {
            return Ok(Self { kind, store, _servers: Box::new(()) });
        }
        // The device is simulated, so this file stands for it.
        let device = tempfile::NamedTempFile::new()?;
        let server = Server::start(store, &device)?;
        let client = bluestore_remote::Client::connect(&device)?;
        Ok(Self { kind, store: Arc::new(client), _servers: Box::new((server, device)) })
    }

    fn reader(&self) -> Arc<dyn Readable> {
        match self.kind {
            Snapshot | ServedSnapshot => self.store.clone().snapshot_owned(None).unwrap().into(),
            _ => self.store.clone(),
        }
    }
}

macro_rules! assert_fails {
    ($outcome:expr, $kind:pat) => {{
        let error = $outcome.err().expect("a failure");
        assert!(matches!(error.kind(), $kind), "{error:?}");
        error
    }};
}

#[rstest]
fn it_conforms(#[values(Local, Snapshot, Served, ServedSnapshot, Cluster)] kind: Kind) -> Result {
    let subject = Subject::new(kind)?;
    data_reads_back_with_its_holes(&subject)?;
    names_and_tables_come_in_pages(&subject)?;
    collections_come_and_go(&subject)?;
    a_refusal_has_its_kind_and_changes_nothing(&subject)?;
    a_version_guards_against_lost_updates(&subject)?;
    an_incarnation_outlasts_changes_but_no_replacement(&subject)?;
    submissions_are_read_in_order(&subject)?;
    an_upload_appears_whole_or_not_at_all(&subject)?;
    a_snapshot_never_mixes_two_versions(&subject)?;
    what_needs_one_store_works_or_is_unsupported(&subject)
}

fn data_reads_back_with_its_holes(subject: &Subject) -> Result {
    let data = noise(1, 8 * KIB);
    subject.store.commit(C, txn().write("data", MIB, data.clone()).truncate("data", 2 * MIB))?;
    let reader = subject.reader();
    let stat = reader.stat(C, "data")?;
    assert_eq!((stat.size, stat.stored), (2 * MIB, 8 * KIB));
    assert_eq!(reader.read(C, "data", MIB - 2, 5)?, [&[0, 0], &data[..3]].concat());
    assert_eq!(reader.read(C, "data", 2 * MIB - 1, u64::MAX)?, [0][..]);
    assert_eq!(reader.read(C, "data", 3 * MIB, 1)?, "");
    assert_eq!(reader.read_async(C, b"data", MIB, 8 * KIB).wait()?, data);
    assert_eq!(reader.extents(C, "data", 0..u64::MAX, 9)?, vec![MIB..MIB + 8 * KIB; 1]);
    Ok(())
}

fn names_and_tables_come_in_pages(subject: &Subject) -> Result {
    let (keys, mut change) = ([&b""[..], b"a", b"a/b", b"\xff"], txn());
    change.create_collection();
    for key in keys {
        change.touch(key).touch("a").attr_set("a", key, "attribute").omap_set("a", key, "entry");
    }
    subject.store.commit("pages", change.omap_set_header("a", "header"))?;
    let (reader, by_three) = (subject.reader(), Query::all().limit(3));
    let names = by_three.clone().items(|query| reader.list("pages", query));
    assert_eq!(names.collect::<Result<Vec<_>, _>>()?, keys);
    assert_eq!(reader.list("pages", &Query::all().starting_at("a").before("b"))?.items, keys[1..3]);
    for (table, value) in [(Table::Attributes, "attribute"), (Table::Omap, "entry")] {
        let entries = by_three.clone().items(|query| reader.entries("pages", "a", table, query));
        assert_eq!(
            entries.collect::<Result<Vec<_>, _>>()?,
            keys.map(|it| (it.into(), value.into()))
        );
        assert_eq!(reader.entry("pages", "a", table, "none")?, None);
    }
    let found = [
        reader.attr_get("pages", "a", "a")?,
        reader.omap_get("pages", "a", "a")?,
        reader.omap_get_header("pages", "a")?,
    ];
    assert_eq!(found.map(Option::unwrap), ["attribute", "entry", "header"]);
    Ok(())
}

fn collections_come_and_go(subject: &Subject) -> Result {
    let (store, before) = (&subject.store, subject.reader().collections()?);
    store.create_collection_if_missing("a")?;
    store.create_collection_if_missing("a")?;
    assert_eq!(subject.reader().collections()?, [&["a".into()], &before[..]].concat());
    assert_eq!(subject.reader().stat_collection("a")?.compression, None);
    assert_fails!(store.commit("a", txn().create_collection()), ErrorKind::CollectionExists);
    store.commit("a", txn().touch("o"))?;
    assert_fails!(store.commit("a", txn().remove_collection()), ErrorKind::CollectionNotEmpty);
    store.commit("a", txn().remove("o"))?;
    store.commit("a", txn().remove_collection())?;

    let reader = subject.reader();
    assert!(reader.collections()? == before && !reader.exists("a", "o")?);
    assert_fails!(reader.stat_collection("a"), ErrorKind::NoSuchCollection);
    assert_fails!(reader.list("a", &Query::all()), ErrorKind::NoSuchCollection);
    assert_fails!(store.commit("a", txn().touch("o")), ErrorKind::NoSuchCollection);
    Ok(())
}

fn a_refusal_has_its_kind_and_changes_nothing(subject: &Subject) -> Result {
    let store = &subject.store;
    store.commit(C, txn().touch("taken"))?;
    assert_fails!(store.commit(C, txn().touch("new").create("taken")), ErrorKind::ObjectExists);
    assert_fails!(store.submit(C, txn().touch("new").remove("none")), ErrorKind::NoSuchObject);
    let mut guarded = txn();
    guarded
        .touch("new")
        .require("taken", Condition::Exists)
        .require("taken", Condition::MinSize(1));
    assert_fails!(store.commit(C, &guarded), ErrorKind::ConditionFailed(Condition::MinSize(1)));
    let error = assert_fails!(subject.reader().read(C, "new", 0, 1), ErrorKind::NoSuchObject);
    assert!(error.to_string().ends_with("c/new: no such object"), "{error}");
    Ok(())
}

fn a_version_guards_against_lost_updates(subject: &Subject) -> Result {
    let store = &subject.store;
    store.commit(C, txn().write("count", 0, vec![0]))?;
    let increment = || loop {
        let unchanged = Condition::Unchanged(store.version(C, "count").unwrap());
        let next = vec![store.read(C, "count", 0, 1).unwrap()[0] + 1];
        match store.commit(C, txn().require("count", unchanged).write("count", 0, next)) {
            Err(error) if matches!(error.kind(), ErrorKind::ConditionFailed(_)) => {}
            outcome => break outcome.unwrap(),
        }
    };
    thread::scope(|scope| {
        (0..3).for_each(|_| _ = scope.spawn(|| (0..5).for_each(|_| increment())))
    });
    assert_eq!(subject.reader().read(C, "count", 0, 1)?, [15][..]);
    Ok(())
}

fn an_incarnation_outlasts_changes_but_no_replacement(subject: &Subject) -> Result {
    let (store, of) = (&subject.store, |name| subject.reader().incarnation("i", name));
    store.commit("i", txn().create_collection().write("a", 0, "data").touch("b").touch("c"))?;
    let version = store.version("i", "a")?;
    let mut seen = vec![of("b")?, of("a")?];
    assert_eq!(store.version("i", "a")?, version);

    let first = Condition::Incarnation(seen[1]);
    store.commit("i", txn().attr_clear("a").clone_object("a", "a").clone_object("a", "copy"))?;
    store.commit("i", txn().clone_range("copy", 0, 2, "a", 1).rename("a", "moved"))?;
    assert_fails!(of("a"), ErrorKind::NoSuchObject);
    store.commit("i", txn().rename("moved", "a").require("a", first.clone()))?;
    let refusal = store.commit("i", txn().remove("a").touch("a").require("a", first));
    assert_fails!(refusal, ErrorKind::ConditionFailed(Condition::Incarnation(_)));
    assert_eq!(of("a")?, seen[1]);

    let replacements: [&dyn Fn() -> bluestore::Result<()>; _] = [
        &|| store.commit("i", txn().clone_object("b", "a")),
        &|| store.commit("i", txn().remove("a").touch("a")),
        &|| store.commit("i", txn().remove("a").rename("c", "a")),
        &|| store.commit("i", txn().rename("a", "c").rename("copy", "a")),
        &|| store.upload("i", "a")?.finish()?.wait(),
    ];
    for replace in replacements {
        let before = Condition::Incarnation(of("a")?);
        replace()?;
        assert_fails!(store.commit("i", txn().require("a", before)), ErrorKind::ConditionFailed(_));
        assert!(!seen.contains(&of("a")?));
        seen.push(of("a")?);
    }
    assert_eq!([of("b")?, of("c")?], [seen[0], seen[4]]);
    Ok(())
}

fn submissions_are_read_in_order(subject: &Subject) -> Result {
    let commits = ["abc", "de", "f"].map(|data| subject.store.submit(C, txn().write("s", 0, data)));
    assert_eq!(subject.reader().read(C, "s", 0, 9)?, "fec");
    subject.store.sync(C)?;
    for commit in commits {
        let commit = commit?;
        commit.wait()?;
        assert!(commit.outcome().is_some_and(|outcome| outcome.is_ok()));
        pollster::block_on(commit)?;
    }
    Ok(())
}

fn an_upload_appears_whole_or_not_at_all(subject: &Subject) -> Result {
    let store = &subject.store;
    store.commit(C, txn().write("up", 0, "old").attr_set("up", "old", ""))?;
    let names = subject.reader().list(C, &Query::all())?;
    store.upload(C, "up")?.append("dropped")?;
    assert_fails!(store.upload("none", "up"), ErrorKind::NoSuchCollection);

    let mut upload = store.clone().upload_owned(C, "")?;
    upload.append(noise(2, MIB))?;
    upload.append_sparse(vec![0; 8192])?;
    upload.write_at(1, "x")?;
    upload.skip(5)?;
    upload.attr_set("k", "attribute")?;
    upload.omap_set("k", "entry")?;
    upload.omap_set_header("header")?;
    upload.rename("up")?;
    assert_eq!(subject.reader().read(C, "up", 0, 9)?, "old");
    assert_eq!(subject.reader().list(C, &Query::all())?, names);
    upload.finish()?.wait()?;

    let (reader, mut expected) = (subject.reader(), [&noise(2, MIB)[..], &[0; 8197]].concat());
    expected[1] = b'x';
    assert!(reader.read(C, "up", 0, u64::MAX)? == expected);
    assert_eq!(reader.stat(C, "up")?.stored, MIB);
    assert_eq!(
        reader.attr_list(C, "up", &Query::all())?.items,
        [(b"k".into(), "attribute".into())]
    );
    assert_eq!(reader.omap_list(C, "up", &Query::all())?.items, [(b"k".into(), "entry".into())]);
    assert_eq!(reader.omap_get_header(C, "up")?.unwrap(), "header");
    assert_eq!(reader.list(C, &Query::all())?, names);
    Ok(())
}

fn a_snapshot_never_mixes_two_versions(subject: &Subject) -> Result {
    subject.store.commit(C, txn().write("view", 0, "old"))?;
    let view = subject.store.snapshot(Some(C))?;
    assert_eq!(view.read(C, "view", 0, 1)?, "o");
    subject.store.commit(C, txn().write("view", 0, "new"))?;
    assert_eq!(view.read(C, "view", 1, 2)?, "ld");
    Ok(())
}

fn what_needs_one_store_works_or_is_unsupported(subject: &Subject) -> Result {
    let (store, reader) = (&subject.store, subject.reader());
    store.commit("merged", txn().create_collection().touch("moved"))?;
    if subject.kind == Cluster {
        assert_fails!(reader.placements(C, "data", 0..1, 1), ErrorKind::Unsupported(_));
        assert_fails!(store.merge_collection("merged", C), ErrorKind::Unsupported(_));
        assert_fails!(store.compact(), ErrorKind::Unsupported(_));
    } else {
        assert_eq!(reader.placements(C, "data", 0..u64::MAX, 9)?[0].logical.start, MIB);
        store.merge_collection("merged", C)?;
        store.compact()?;
        assert!(subject.reader().exists(C, "moved")?);
    }
    if !matches!(subject.kind, Local | Served) {
        assert_fails!(reader.statfs(), ErrorKind::Unsupported(_));
        assert_fails!(reader.scrub().next().unwrap(), ErrorKind::Unsupported(_));
        return Ok(());
    }
    let free: Result<u64, _> =
        reader.free_extents().map(|run| run.map(|it| it.end - it.start)).sum();
    assert_eq!(free?, reader.statfs()?.free);
    assert_eq!(reader.label()?.size, 128 * MIB);
    assert!(reader.sample()?.counters["transactions"] > 0);
    let steps = reader.scrub().collect::<Result<Vec<_>, _>>()?;
    let objects: Vec<_> = steps.iter().map(|step| &step.object[..]).collect();
    assert!(steps.iter().all(|step| step.damaged.is_empty()));
    assert_eq!(objects, [&b"count"[..], b"data", b"s", b"up", b"view"]);
    Ok(())
}
