//! A node with more callers than file descriptors.

use std::fs;
use std::net::TcpStream;
use std::process::Command;

use bluestore::Transaction;
use bluestore_replica::Client;

use crate::fleet::{Process, cluster_of};
use crate::sandbox::Sandbox;

const DESCRIPTORS: usize = 64;

#[test]
fn idle_connections_neither_stop_a_node_nor_lock_anyone_out() {
    let sandbox = Sandbox::empty();
    let mut node = Process::new(&sandbox, "64M", "");
    node.stop();
    let mut limited = Command::new("prlimit");
    limited.args([&format!("--nofile={DESCRIPTORS}"), env!("CARGO_BIN_EXE_bluestore"), "node"]);
    limited.arg(sandbox.path(&format!("{}.toml", node.name)));
    node.start_with(limited);
    let cluster = cluster_of([node.address]);
    sandbox.ok(format!("cluster init {cluster} --groups 1 --replicas 1"));

    let silent: Vec<_> =
        (0..2 * DESCRIPTORS).map(|_| TcpStream::connect(node.address).unwrap()).collect();
    let clients: Vec<_> =
        (0..DESCRIPTORS).map(|_| Client::connect(&cluster.parse().unwrap()).unwrap()).collect();
    sandbox.feed(format!("put {cluster} c/o"), "hello");
    let open = fs::read_dir(format!("/proc/{}/fd", node.id())).unwrap().count();
    assert!(open < DESCRIPTORS * 3 / 4, "{open} descriptors are open");

    // Most have been evicted, and connect again.
    for client in &clients {
        client.commit("c", Transaction::new().touch("o")).unwrap();
    }
    drop(silent);
    node.stop();
}
