//! What a node stores, byte for byte. Some of it is in openraft's types, so an upgrade of that could
//! change it unnoticed. These bytes are never edited: a change of format needs a migration.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::time::{Duration, UNIX_EPOCH};

use bluestore::{Condition, Escaped, Query, Store, Transaction, Version, WriteRequest};
use openraft::storage::{RaftLogStorage, RaftLogStorageExt};
use openraft::{EntryPayload, Membership, RaftLogReader};

use super::Bench;
use crate::model::raft::{Entry, LeaderId, LogId, Vote};
use crate::model::{
    Basis, Change, Charter, Command, Flag, Ledger, Place, ScrubPass, ScrubProgress, Shape, Ticket,
    decode, encode,
};
use crate::state::State;
use crate::storage::Directory;

pub(super) fn charter() -> Charter {
    Charter { name: "test".parse().unwrap(), id: 9.into(), shape: Shape::default() }
}

pub(super) fn log_id(index: u64) -> LogId {
    LogId::new(LeaderId { term: 2.into(), node_id: 3.into() }, index)
}

fn entries() -> Vec<Entry> {
    let nodes = BTreeMap::from([3, 4].map(|id| (id.into(), format!("740{id}").parse().unwrap())));
    let (collection, upload, name) = (|| String::from("c"), 5.into(), || "u".into());
    let commit = |transaction: &Transaction| WriteRequest::Commit {
        collection: collection(),
        transaction: transaction.clone(),
    };
    let changes = [
        commit(Transaction::new().create_collection().write("a", 0, "hi")),
        commit(Transaction::new().remove("b")),
        commit(Transaction::new().write("large", 0, vec![7; 20_000])),
        WriteRequest::StartUpload { collection: collection(), upload, name: name() },
        WriteRequest::Upload { upload, transaction: Transaction::new().write("", 1, "x").clone() },
        WriteRequest::FinishUpload { collection: collection(), upload, name: name(), size: 3 },
        WriteRequest::AbandonUpload { upload },
        WriteRequest::StartUpload { collection: collection(), upload: 6.into(), name: name() },
    ];
    let ticket = |nth: u64| Ticket { session: nth.min(2).into(), number: nth, after: 1 };
    let commands = (0..).zip(changes).map(|(nth, change)| Command::Write(ticket(nth), change));
    let others = [
        Command::Repair { object: "c/a".into(), offset: 1 },
        Command::Expire { object: "/upload/0".into() },
    ];
    let first = [
        EntryPayload::Blank,
        EntryPayload::Blank,
        EntryPayload::Membership(Membership::new(vec![[3.into()].into()], nodes).unwrap()),
    ];
    let payloads = first.into_iter().chain(commands.chain(others).map(EntryPayload::Normal));
    (0..).zip(payloads).map(|(index, payload)| Entry { log_id: log_id(index), payload }).collect()
}

fn dump(store: &Store, collection: &str, out: &mut String) -> anyhow::Result<()> {
    for name in store.list(collection, &Query::all())?.items {
        let (size, start) =
            (store.stat(collection, &name)?.size, store.read(collection, &name, 0, 32)?);
        writeln!(out, "{} [{size}] {}", Escaped::new(&name), hex::encode(start))?;
        let tables = [
            ("attr", store.attr_list(collection, &name, &Query::all())?),
            ("omap", store.omap_list(collection, &name, &Query::all())?),
        ];
        for (table, page) in tables {
            for (key, value) in page.items {
                writeln!(out, "  {table} {} {}", Escaped::new(&key), hex::encode(value))?;
            }
        }
    }
    Ok(())
}

const VERSIONS: [(&str, u8); 3] = [("c/a", 3), ("c/large", 5), ("c/u", 8)];

/// Turns the state after [`entries`] into that of a release whose onodes had no versions.
fn versions_as_attributes() -> Transaction {
    let mut change = Transaction::new();
    for (name, index) in VERSIONS {
        change.attr_set(name, b"\xff\xffversion", vec![index]);
    }
    change.touch("/state").clone()
}

#[tokio::test]
async fn versions_move_from_attributes_to_onodes_and_old_entries_still_apply() -> anyhow::Result<()>
{
    let bench = Bench::new();
    let mut machine = bench.open().1;
    for entry in entries() {
        machine.apply_one(entry).await?;
    }
    let (store, state) = (bench.directory.store(), &bench.record.state);
    let versions = || VERSIONS.map(|(name, _)| store.version(state, name).unwrap().assigned());
    assert_eq!(versions(), VERSIONS.map(|(_, index)| Some(index.into())));
    store.commit(state, &versions_as_attributes())?;
    assert_eq!(versions(), [None; 3]);

    let mut machine = bench.open().1;
    assert_eq!(versions(), VERSIONS.map(|(_, index)| Some(index.into())));
    assert_eq!(store.attr_list(state, "c/a", &Query::all())?.items, []);
    // It requires version 3 of `a` and version 0 of the missing `b`, and touches `a`.
    let old = b"\x01\x03\x14\x01a\x02\x00\x03\x14\x01b\x02\x00\x00\x03\x01a";
    let change =
        WriteRequest::Commit { collection: "c".into(), transaction: Transaction::from_bytes(old)? };
    let command = Command::Write(Ticket { session: 9.into(), number: 0, after: 1 }, change);
    machine.apply_one(Entry { log_id: log_id(13), payload: EntryPayload::Normal(command) }).await?;
    assert_eq!(versions()[0], Some(13));
    Ok(())
}

#[tokio::test]
async fn a_replica_is_stored_as_it_was_released() -> anyhow::Result<()> {
    let mut bench = Bench::new();
    let (mut log, mut machine) = bench.open();
    log.save_vote(&Vote::new_committed(2.into(), 3.into())).await?;
    log.blocking_append(entries()).await?;
    log.purge(log_id(0)).await?;
    log.truncate_after(Some(log_id(99))).await?;
    for entry in entries() {
        machine.apply_one(entry).await?;
    }

    let (store, mut stored) = (bench.directory.store(), String::new());
    store.commit(&bench.record.state, &versions_as_attributes())?;
    dump(store, &bench.record.log(), &mut stored)?;
    dump(store, &bench.record.state, &mut stored)?;
    (bench.record.replica, bench.record.state) = (3.into(), "state-1-0000000000000008".into());
    assert_eq!(bench.record.log(), "log-1-0000000000000003");
    bench.directory.join(&charter(), &[bench.record])?;
    dump(store, "node", &mut stored)?;
    assert!(stored == include_str!("layout-1.txt"), "it is stored as\n{stored}");
    assert!(crate::is_node_store(store)?);
    Ok(())
}

#[tokio::test]
async fn a_replica_of_layout_1_goes_on_in_layout_2() -> anyhow::Result<()> {
    let bench = Bench::new();
    let mut machine = bench.open().1;
    for entry in entries() {
        machine.apply_one(entry).await?;
    }
    let later = LogId::new(LeaderId { term: 4.into(), node_id: 4.into() }, 14);
    let start = EntryPayload::Normal(Command::StartHash);
    for (log_id, payload) in [(log_id(13), start), (later, EntryPayload::Blank)] {
        bench.open().1.apply_one(Entry { log_id, payload }).await?;
    }
    let ledger = hex::decode("010007050101030101080002040300030103020303")?;
    let ledger: Ledger = decode(&ledger)?;
    assert_eq!(ledger.own.current_run(), 7.into());
    assert_eq!(ledger.peers[&3.into()].current_run(), 8.into());
    let flags = [Flag::RolledBack, Flag::KeepsLog, Flag::LogDiffers, Flag::HashDiffers];
    assert!(ledger.flags.iter().map(|(_, flag)| flag).eq(&flags));
    bench.directory.set_ledger(&ledger)?;

    let (store, mut stored) = (bench.directory.store(), String::new());
    dump(store, &bench.record.state, &mut stored)?;
    dump(store, "node", &mut stored)?;
    // The directory's row has random ids.
    let is_new =
        |line: &&str| !line.contains("omap") && !include_str!("layout-1.txt").contains(line);
    let stored: String = stored.split_inclusive('\n').filter(is_new).collect();
    assert!(stored == include_str!("layout-2.txt"), "it is stored as\n{stored}");
    Directory::open(store.clone())?;
    Ok(())
}

#[tokio::test]
async fn payloads_quotas_scrubs_and_the_mark_of_a_refill_keep_their_bytes() -> anyhow::Result<()> {
    let (bench, mut transaction) = (Bench::new(), Transaction::new());
    transaction.create_collection().set_quota(Some(1 << 30)).write("a", 0, "hi");
    transaction.write("a", 65_540, vec![7; 300_000]).write("b", 0, vec![8; 262_144]);
    let (collection, upload) = (|| String::from("c"), 5.into());
    let requests = [
        WriteRequest::Commit { collection: collection(), transaction },
        WriteRequest::StartUpload { collection: collection(), upload, name: "u".into() },
    ];
    let change = |(number, request)| {
        Command::Change(
            Ticket { session: 1.into(), number, after: 0 },
            Change { collection: collection(), request },
        )
    };
    let last = Some(ScrubPass { ended: UNIX_EPOCH + Duration::from_secs(9), undecided: 1 });
    let scrub =
        ScrubProgress { next: Some(Place { object: "c/a".into(), offset: 8 }), undecided: 2, last };
    let commands = (0..).zip(requests).map(change).chain([Command::Scrub(scrub)]);
    let entry =
        |(index, command)| Entry { log_id: log_id(index), payload: EntryPayload::Normal(command) };
    let entries = Vec::from_iter((0..).zip(commands).map(entry));
    bench.open().0.blocking_append(entries.clone()).await?;

    let (mut log, mut machine) = bench.open();
    for (read, written) in log.try_get_log_entries(..).await?.into_iter().zip(&entries) {
        assert!(encode(&read) == encode(written));
        machine.apply_one(read).await?;
    }
    State::open(bench.directory.clone(), bench.record.clone())?.tear(Basis::AsOf(log_id(2)))?;
    let (store, mut stored) = (bench.directory.store(), String::new());
    dump(store, &bench.record.log(), &mut stored)?;
    dump(store, &bench.record.state, &mut stored)?;
    assert!(stored == include_str!("layout-2-payloads.txt"), "it is stored as\n{stored}");
    Ok(())
}

#[tokio::test]
async fn an_incarnation_is_the_index_of_the_first_entry_that_asks_for_it() -> anyhow::Result<()> {
    let bench = Bench::new();
    let mut machine = bench.open().1;
    let asked =
        [b"\x04\x03c/a", b"\x04\x03c/a", b"\x04\x03c/b"].map(|bytes| decode(bytes).unwrap());
    let asked = (13..).zip(asked.map(EntryPayload::Normal));
    let asked = asked.map(|(index, payload)| Entry { log_id: log_id(index), payload });
    for entry in entries().into_iter().chain(asked) {
        machine.apply_one(entry).await?;
    }
    let rows =
        bench.directory.store().omap_list(&bench.record.state, "/incarnations", &Query::all());
    assert_eq!(rows?.items, [(b"c/a".into(), vec![13].into())]);
    Ok(())
}

/// The measure decides which entries are refused, so those of an earlier release's log depend on it.
#[tokio::test]
async fn clones_are_measured_as_they_were_released() -> anyhow::Result<()> {
    let bench = Bench::new();
    let mut machine = bench.open().1;
    for entry in entries() {
        machine.apply_one(entry).await?;
    }
    let state = State::open(bench.directory.clone(), bench.record.clone())?;
    let weigh = |transaction: &Transaction| {
        let (collection, transaction) = ("c".into(), transaction.clone());
        state.weigh_earlier_clones(&WriteRequest::Commit { collection, transaction })
    };
    let [third, absent] = [Version::from_caller(3), Version::ABSENT].map(Condition::Unchanged);
    let mut all = Transaction::new();
    all.require("a", third).require("b", absent).require("u", Condition::Exists);
    all.create("b").write("b", 9, "data").zero("a", 1, 2).truncate("large", 300).remove("u");
    all.attr_set("a", "k", "v").attr_remove("a", "k").attr_clear("a").touch("t");
    all.omap_set("a", "k", "v").omap_remove("a", "k").omap_remove_range("a", "k", "l");
    all.omap_clear("a").omap_set_header("a", "h").clone_range("large", 0, 256, "r", 0);
    all.rename("large", "moved").clone_object("moved", "x").clone_object_from("c", "r", "y");

    let weights = [
        weigh(Transaction::new().clone_object("large", "x")),
        weigh(Transaction::new().clone_object("a", "x").clone_object("x", "y")),
        weigh(&all),
    ];
    assert_eq!(weights, [230, 202, 1242]);
    Ok(())
}

#[test]
fn a_collection_stays_in_its_group() {
    let groups =
        ["a", "photos", "disks"].map(|name| Shape { groups: 1000, replicas: 3 }.group_of(name));
    assert_eq!(groups, [720, 590, 338].map(Into::into));
}
