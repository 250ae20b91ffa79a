//! The commands, with a cluster for their store.

use std::io::{BufRead, BufReader, Read};

use nix::sys::signal::Signal;

use crate::fleet::{Process, cluster_of, wait_for};
use crate::sandbox::{Sandbox, noise};

fn start<const N: usize>(sandbox: &Sandbox) -> ([Process<'_>; N], String) {
    let nodes = [(); N].map(|()| Process::new(sandbox, "512M", "log_size = '64M'"));
    let cluster = cluster_of(nodes.iter().map(|node| node.address));
    sandbox.fails(
        format!("ls {}", cluster_of([nodes[0].address])),
        1,
        "has not joined a cluster yet",
    );
    sandbox.ok(format!("cluster init {cluster} --groups 2"));
    (nodes, cluster)
}

#[test]
fn commands_on_objects_say_and_do_the_same_as_on_one_store() {
    let sandbox = Sandbox::new();
    let (nodes, cluster) = start::<3>(&sandbox);
    sandbox.write("large", noise(9 << 20));
    sandbox.write("tree/x", "x");
    sandbox.write_sparse("holes", 1 << 40, 8192, b"data");
    for line in [
        "put STORE c/large large",
        "put STORE c/holes holes",
        "put -r STORE d/tree tree",
        "put STORE c/large tree/x --offset 5",
        "clone STORE c/large c/copy",
        "mv STORE c/large c/copy",
        "mv STORE c/large c/moved",
        "attr set STORE c/copy k v",
        "attr ls STORE c/copy --values",
        "omap set STORE c/copy k v",
        "stat STORE c/copy",
        "truncate STORE c/moved 10",
        "get STORE c/copy",
        "get STORE c/holes --offset 8190 --length 9",
        "get STORE c/none",
        "get STORE none/x",
        "ls STORE",
        "ls -l STORE c",
        "ls STORE c/co",
        "collection create STORE e",
        "collection rm STORE d",
        "collection rm -r STORE d",
        "rm STORE c/copy c/holes",
        "ls --json STORE c",
    ] {
        let [one, many] =
            ["s", &cluster].map(|store| sandbox.run(line.replace("STORE", store), &[]));
        assert!(
            one == many,
            "{line}: {}",
            String::from_utf8_lossy(&[one.stderr, many.stderr].concat())
        );
    }
    for line in ["df", "fsck", "scrub", "compact", "expand", "mkfs --size 1G"] {
        sandbox.fails(format!("{line} {cluster}"), 2, "this works on one store, not on a cluster");
    }
    sandbox.fails(format!("inspect extents {cluster} c/moved"), 2, "not on a cluster");
    sandbox.fails(format!("rm --read-only {cluster} c/moved"), 1, "read-only, and refuses");
    sandbox.fails(format!("ls {cluster} -o cache_size=1G"), 2, "are for one store");
    sandbox.fails("ls cluster://7401", 2, "expected cluster://NAME@");
    sandbox.fails(
        format!("ls cluster://other@{}", nodes[0].address),
        1,
        "the cluster demo, not to other",
    );
}

#[test]
fn get_outlasts_a_leader_and_never_mixes_two_versions() {
    let sandbox = Sandbox::empty();
    let (mut nodes, cluster) = start::<3>(&sandbox);
    let content = noise(24 << 20);
    sandbox.feed(format!("put {cluster} c/o"), &content);
    let mut get_across = |interruption: &mut dyn FnMut(&mut [Process<'_>])| {
        let (mut get, mut first) =
            (sandbox.command(format!("get {cluster} c/o")).spawn().unwrap(), [0]);
        get.stdout.as_mut().unwrap().read_exact(&mut first).unwrap();
        interruption(&mut nodes);
        get.wait_with_output().unwrap()
    };

    let restart = |nodes: &mut [Process<'_>]| {
        nodes.iter_mut().for_each(|node| {
            node.stop();
            node.start();
        })
    };
    let output = get_across(&mut { restart });
    assert!(output.status.success() && output.stdout == content[1..]);
    let output =
        get_across(&mut |_| drop(sandbox.feed(format!("put {cluster} c/o --offset 23M"), "x")));
    assert!(output.status.success() && output.stdout == content[1..]);
    let content = sandbox.ok(format!("get {cluster} c/o"));
    let output = get_across(&mut |nodes| {
        sandbox.feed(format!("put {cluster} c/o --offset 23M"), "y");
        restart(nodes);
    });
    assert!(!output.status.success() && content[1..].starts_with(&output.stdout));
    assert!(String::from_utf8_lossy(&output.stderr).contains("c/o: it changed while it was read"));
}

#[test]
fn nodes_are_added_and_removed_and_a_stopped_ones_store_is_readable() {
    let sandbox = Sandbox::empty();
    let (mut nodes, cluster) = start::<3>(&sandbox);
    sandbox.feed(format!("put {cluster} notes/a"), "hello");
    nodes[0].signal(Signal::SIGKILL);
    nodes[0].wait();
    let status = sandbox.run(format!("cluster status {cluster}"), &[]);
    assert_eq!(status.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&status.stdout).contains("DOWN: Connection refused"));

    let mut new = Process::new(&sandbox, "512M", "");
    sandbox.ok(format!("cluster remove {cluster} {}", nodes[0].address));
    sandbox.fails(format!("cluster status {cluster}"), 1, "need 3 nodes, and the cluster has 2");
    sandbox.ok(format!("cluster add {cluster} {}", new.address));
    wait_for("health", || sandbox.run(format!("cluster status {cluster}"), &[]).status.success());
    let status = sandbox.run(format!("cluster status {cluster} --json"), &[]).stdout;
    let status: serde_json::Value = serde_json::from_slice(&status).unwrap();
    assert_eq!(status["nodes"][2]["address"], new.address.to_string());
    sandbox.fails(
        format!("cluster move {cluster} 3 {0} {0}", new.address),
        1,
        "the groups are 1 to 2",
    );

    new.stop();
    let states = sandbox.text(format!("ls {}", new.name));
    let read = |state| sandbox.run(format!("get {} {state}/notes/a", new.name), &[]).stdout;
    assert_eq!(states.lines().flat_map(read).collect::<Vec<_>>(), b"hello");
}

#[test]
fn a_disk_is_served_across_a_restart_of_the_cluster() {
    let sandbox = Sandbox::empty();
    let ([mut node], cluster) = start::<1>(&sandbox);
    let mut server =
        sandbox.command(format!("serve {cluster} disks/vm --size 1M --unix nbd")).spawn().unwrap();
    let said = BufReader::new(server.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let mut disk = crate::nbd_client::open_disk(&sandbox, "");
    node.stop();
    node.start();
    let errno = disk.as_mut().map(|(disk, _)| crate::nbd_client::write(disk, b"hello"));
    drop((server.kill(), server.wait()));

    assert!(said.starts_with("serving disks/vm, 1.00 MiB"), "{said}");
    assert_eq!((errno, disk.map(|(_, size)| size)), (Some(0), Some(1 << 20)));
    assert_eq!(sandbox.text(format!("get {cluster} disks/vm --length 6")), "hello\0");
}

#[test]
fn a_client_of_a_disk_that_was_replaced_gets_errors_until_it_connects_again() {
    use crate::nbd_client::{open_disk, write};
    let sandbox = Sandbox::empty();
    let (_nodes, cluster) = start::<1>(&sandbox);
    sandbox.feed(format!("put {cluster} disks/image"), "image");
    let mut server =
        sandbox.command(format!("serve {cluster} disks/vm --size 1M --unix nbd")).spawn().unwrap();
    BufReader::new(server.stderr.as_mut().unwrap()).lines().next().unwrap().unwrap();
    let old = open_disk(&sandbox, "");
    let cloned = sandbox.run(format!("clone {cluster} disks/image disks/vm"), &[]);
    let errnos = [(old, &b"old"[..]), (open_disk(&sandbox, ""), b"I")]
        .map(|(disk, data)| disk.map(|(mut disk, _)| write(&mut disk, data)));
    drop((server.kill(), server.wait()));

    assert!(cloned.status.success());
    assert_eq!(errnos, [Some(nix::libc::EIO as u8), Some(0)]);
    assert_eq!(sandbox.text(format!("get {cluster} disks/vm")), "Image");
}

#[test]
fn a_node_whose_store_would_fill_has_the_data_refused() {
    let sandbox = Sandbox::empty();
    let (_nodes, cluster) = start::<2>(&sandbox);
    let small = Process::new(&sandbox, "32M", "");
    sandbox.ok(format!("cluster add {cluster} {}", small.address));
    sandbox.write("large", noise(40 << 20));
    sandbox.fails(format!("put {cluster} c/o large"), 1, "the cluster is full");
    sandbox.ok(format!("cluster remove {cluster} {}", small.address));
    sandbox.ok(format!("put {cluster} c/o large"));
    assert_eq!(sandbox.ok(format!("get {cluster} c/o")).len(), 40 << 20);
}

#[test]
fn a_cluster_is_backed_up_by_its_changes_and_keeps_a_quota() {
    let sandbox = Sandbox::new();
    let (_nodes, cluster) = start::<1>(&sandbox);
    sandbox.write("disk", noise(3 << 20));
    for line in [
        "put CLUSTER disks/vm disk",
        "snapshot CLUSTER 1",
        "export CLUSTER full.tar",
        "truncate CLUSTER disks/vm 1000000",
        "export CLUSTER changes.tar --since @1",
        "collection set CLUSTER disks --quota 4M",
        "import s full.tar",
        "import s changes.tar",
    ] {
        sandbox.ok(line.replace("CLUSTER", &cluster));
    }
    for line in ["get STORE disks/vm", "get STORE disks/vm@1", "diff STORE disks/vm@1 disks/vm"] {
        let [ours, backup] =
            [&cluster, "s"].map(|store| sandbox.run(line.replace("STORE", store), &[]));
        assert!(ours == backup && !ours.stdout.is_empty(), "{line}");
    }
    assert!(sandbox.text(format!("du {cluster}")).contains("3.00 MiB"));
    sandbox.fails(format!("put {cluster} disks/other disk"), 1, "quota of 4194304 bytes");
    sandbox.fails(format!("truncate {cluster} disks/vm@1 0"), 1, "is frozen");
    sandbox.fails(format!("import {cluster} changes.tar"), 1, "cannot take an incremental");
    sandbox.ok(format!("export {cluster} vm.diff --only disks/vm@1 --format rbd"));
    sandbox.fails(
        format!("import {cluster} vm.diff --into copies/vm"),
        1,
        "takes an rbd diff only",
    );
    assert_eq!(sandbox.text(format!("ls {cluster}")), "disks\n");
}

#[test]
fn a_stopped_nodes_store_can_be_looked_after_but_not_edited() {
    let sandbox = Sandbox::new();
    let (mut nodes, cluster) = start::<3>(&sandbox);
    sandbox.feed(format!("put {cluster} c/x"), "good");
    nodes[0].stop();
    let store = &nodes[0].name;
    let collections = sandbox.text(format!("ls {store}"));
    let state = collections.lines().find(|name| name.starts_with("state-")).unwrap();
    sandbox.write("edit", "edit");
    for line in [
        format!("put {store} {state}/c/x edit"),
        format!("rm -r {store} {state}"),
        format!("collection merge {store} {state} other"),
    ] {
        sandbox.fails(line, 1, "the store of a cluster's node");
    }
    for line in ["fsck STORE --repair", "compact STORE", "expand STORE --size 600M"] {
        sandbox.ok(line.replace("STORE", store));
    }
    assert_eq!(sandbox.text(format!("ls {store}")), collections);
}
