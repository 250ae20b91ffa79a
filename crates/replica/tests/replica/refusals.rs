//! Bad requests and bad settings get a clear error, and harm nothing.

use std::time::Duration;

use bluestore::{Compression, Condition, RemoteCause};
use bluestore_replica::ErrorKind::{self, BadConfig, Invalid, TooLarge, Unavailable, WrongCluster};
use bluestore_replica::{Client, ClusterAddress, Error, MAX_PAYLOAD, Node, Shape, is_node_store};

use crate::rig::*;

#[track_caller]
pub(crate) fn refused<T>(outcome: Result<T, Error>, kind: ErrorKind, cause: &str) {
    let error = outcome.err().expect("a refusal");
    assert!(error.kind() == kind && error.to_string().contains(cause), "{error:?}");
}

#[test]
fn what_replicas_could_disagree_on_is_refused() -> Result {
    let rig = Rig::new();
    let commit = |change: &_| rig.client.commit(C, change);
    commit(txn().write("o", 0, "x").omap_set("o", "k", noise(1, MIB)).zero("vast", 0, 1 << 40))?;
    commit(txn().touch("vast").clone_object("vast", "p").remove("p"))?;
    let foreign = Condition::Unchanged(rig.machines[0].store().version("node", "directory")?);
    refused(commit(txn().require("o", foreign)), Invalid, "a single store's version");
    refused(commit(txn().set_compression(Some(Compression::Lz4))), Invalid, "compression");
    refused(commit(txn().mark_lost("o", 0, 1)), Invalid, "this kind of operation");
    refused(commit(txn().rename_from("d", "o", "p")), Invalid, "between two collections");
    refused(commit(txn().remove("o").remove_collection()), Invalid, "remove_collection alone");
    refused(commit(txn().attr_set("o", b"\xff\xffversion", "")), Invalid, "reserved");
    for name in ["", "/upload", "a/b"] {
        refused(rig.client.commit(name, txn().create_collection()), Invalid, "slash");
    }

    refused(
        commit(txn().write("p", 0, vec![0; MAX_PAYLOAD as usize])),
        TooLarge,
        "bytes in one transaction",
    );
    refused(commit(txn().touch([0; 4095])), TooLarge, "COLLECTION/NAME");
    refused(commit(txn().attr_set("o", "k", vec![0; 2 << 20])), TooLarge, "an attribute");
    refused(commit(txn().zero("o", u64::MAX, u64::MAX)), TooLarge, "an object size");
    refused(commit(txn().clone_range("o", 0, u64::MAX, "p", 1)), TooLarge, "ranges to clone");
    let mut many = txn();
    (0..1100).for_each(|nth: u32| _ = many.clone_object("o", nth.to_string()));
    refused(commit(&many), TooLarge, "metadata to clone");
    (0..32_000).for_each(|_| _ = many.touch("o"));
    refused(commit(&many), TooLarge, "operations");
    let error = rig.client.omap_get(C, "o", vec![0; 49 << 20]).unwrap_err();
    assert!(
        matches!(error.kind(), bluestore::ErrorKind::Remote { cause: RemoteCause::TooLarge, .. }),
        "{error}"
    );

    assert_eq!(rig.client.stat(C, "o")?.size, 1);
    commit(txn().remove("vast"))?;
    rig.finish();
    Ok(())
}

#[test]
fn another_clusters_node_or_store_is_named() -> Result {
    let (mut ours, theirs) =
        (Rig::of([Machine::new(32 * MIB)], 1), Rig::of([Machine::new(32 * MIB)], 1));
    let (mut address, stranger) = (address_of(&ours.machines), theirs.machines[0].address());
    refused(ours.client.add_node(&stranger), WrongCluster, "another cluster named test");
    refused(Client::found(&address, Shape::default()), Invalid, "in a cluster already");
    address.name = "other".parse()?;
    refused(Client::connect(&address), WrongCluster, "the cluster test, not to other");
    let nobody = new_address().into();
    refused(ours.client.add_node(&nobody), Unavailable, "refused");
    refused(ours.client.remove_node(&nobody), Invalid, "is not in the cluster");
    assert_eq!(ours.client.status().nodes.len(), 1);
    assert!(ours.client.collections()? == [C] && theirs.client.collections()? == [C]);

    let machine = &mut ours.machines[0];
    machine.stop();
    machine.config.cluster = address.name;
    refused(
        Node::start(machine.mount(), machine.config.clone()),
        WrongCluster,
        "the store belongs",
    );
    Ok(())
}

#[test]
fn a_node_does_not_start_with_bad_settings_or_on_a_store_in_other_use() -> Result {
    let (machine, other) = (Machine::new(32 * MIB), Machine::new(32 * MIB).started());
    let start = |adjust: &dyn Fn(&mut bluestore_replica::Config)| {
        let mut config = machine.config.clone();
        adjust(&mut config);
        Node::start(machine.mount(), config)
    };
    refused(start(&|it| it.listen = ([0; 4], 0).into()), BadConfig, "needs mutual TLS");
    refused(start(&|it| it.listen = other.config.listen), BadConfig, "in use");
    refused(start(&|it| it.heartbeat = Duration::ZERO), BadConfig, "10 ms to 10 s");

    let used = Machine::new(32 * MIB);
    used.mount().commit("state-1-0000000000000001", txn().create_collection().touch("o"))?;
    refused(Node::start(used.mount(), used.config.clone()), BadConfig, "collections of its own");
    assert!(used.mount().exists("state-1-0000000000000001", "o")?);
    Ok(())
}

#[test]
fn a_nodes_store_is_told_from_others() -> Result {
    let mut machine = Machine::new(32 * MIB);
    let other = machine.blank().mount();
    other.commit("node", txn().create_collection().touch("directory"))?;
    assert!(!is_node_store(&machine.mount())? && !is_node_store(&other)?);
    machine.start();
    machine.stop();
    assert!(is_node_store(&machine.mount())?);
    Ok(())
}

#[test]
fn a_bad_address_is_named() {
    for text in ["demo@1", "cluster://1", "cluster://demo@1?ca=x", "cluster://demo@1?tls="] {
        refused(text.parse::<ClusterAddress>(), BadConfig, "expected cluster://NAME@");
    }
    for node in ["", "host", "host:", ":1", "host:65536", "a/b:1", "1,", "::1"] {
        refused(
            format!("cluster://demo@{node}").parse::<ClusterAddress>(),
            BadConfig,
            "not an address",
        );
    }
    refused("cluster://@1".parse::<ClusterAddress>(), BadConfig, "not a cluster's name");
    // It is refused before any packet is sent.
    let far = "cluster://demo@node.invalid:7400".parse().unwrap();
    refused(Client::connect(&far), BadConfig, "needs mutual TLS");
}
