//! The stores of a cluster that the release of format 2 wrote.
//!
//! Its nodes were killed: `n3` before the last changes, and then the others. `n1` has format 2, and
//! the others format 1 with RocksDB in a folder. `n1` now listens at another address.

use crate::fleet::{Process, cluster_of, unused_address, wait_for};
use crate::sandbox::Sandbox;

#[test]
fn an_earlier_cluster_opens_whole_and_goes_on() {
    let sandbox = Sandbox::with_fixture("tests/fixtures/cluster-layout-1.tar.zst", ".");
    let start = |nth| {
        let old = format!("127.77.0.{nth}:27400").parse().unwrap();
        let address = if nth == 1 { unused_address() } else { old };
        Process::on_store(&sandbox, format!("n{nth}"), address, "")
    };
    let mut nodes = [1, 2, 3].map(start);
    let cluster = cluster_of(nodes.iter().map(|node| node.address));
    let is_healthy = || sandbox.command(format!("cluster status {cluster}")).output().unwrap();
    wait_for("all replicas", || is_healthy().status.success());
    sandbox.ok(format!("clone {cluster} docs/large docs/new"));

    let large: String = (1..=60_000).map(|line| format!("{line}\n")).collect();
    let client = bluestore_replica::Client::connect(&cluster.parse().unwrap()).unwrap();
    let incarnations = || ["clone", "large"].map(|name| client.incarnation("docs", name).unwrap());
    let first = incarnations();
    assert_ne!(first[0], first[1]);
    let check = || {
        assert_eq!(incarnations(), first);
        let said = |command: &str| {
            let output = sandbox.command(command.replace("STORE", &cluster)).output().unwrap();
            assert!(output.status.success(), "{command}: {output:?}");
            String::from_utf8(output.stdout).unwrap()
        };
        assert_eq!(said("ls STORE"), "docs\nlate\n");
        assert_eq!(said("ls STORE docs"), "clone\nlarge\nnew\nsmall\n");
        assert_eq!(said("get STORE docs/small"), "hello\n");
        assert_eq!(said("get STORE late/small"), "late\n");
        for name in ["clone", "large", "new"] {
            assert!(said(&format!("get STORE docs/{name}")) == large, "{name}");
        }
        assert_eq!(said("attr ls STORE docs/small"), "owner\n");
        assert_eq!(said("omap get STORE docs/small key").trim_end(), "value");
    };
    // Each is left out in turn, so that every replica is needed.
    for node in &mut nodes {
        node.stop();
        sandbox.ok(format!("fsck {} --deep", node.name));
        check();
        node.start();
        wait_for("all replicas", || is_healthy().status.success());
    }
}
