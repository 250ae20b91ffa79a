//! A node whose store is a sparse file, larger than its filesystem.

use std::fs::{self, File};
use std::io;
use std::process::Command;

use crate::fleet::{Process, cluster_of, wait_for};
use crate::sandbox::{Sandbox, noise};

/// In a mount namespace, so that nothing is left to unmount.
const START: &str = r#"mount -t tmpfs -o size=80M none "$1" && "$0" mkfs "$1" --size 1G --journal-size 4M >/dev/null && exec "$0" node "$1.toml""#;

#[test]
fn it_refuses_data_and_stays_up_whoever_fills_that() {
    let sandbox = Sandbox::empty();
    let mut trial = Command::new("unshare");
    trial.args(["--mount", "mount", "-t", "tmpfs", "none"]).arg(sandbox.path(""));
    if !trial.output().is_ok_and(|it| it.status.success()) {
        return eprintln!("skipped: only root can mount a filesystem");
    }
    let mut nodes = [(); 3].map(|()| Process::new(&sandbox, "1G", ""));
    let (store, mut start) = (sandbox.path(&nodes[0].name), Command::new("unshare"));
    nodes[0].stop();
    start.args(["--mount", "sh", "-c", START, env!("CARGO_BIN_EXE_bluestore")]).arg(&store);
    nodes[0].start_with(start);
    let cluster = cluster_of(nodes.iter().map(|node| node.address));
    sandbox.ok(format!("cluster init {cluster} --groups 2"));

    let put = |nth: u32| sandbox.run(format!("put {cluster} c/{nth}"), &noise(2 << 20));
    let fill = |first| {
        let refusal = (first..100).map(put).find(|it| !it.status.success()).expect("a refusal");
        assert!(String::from_utf8_lossy(&refusal.stderr).contains("is full"), "{refusal:?}");
    };
    fill(0);
    sandbox.ok(format!("rm -r {cluster} c"));
    wait_for("room", || put(0).status.success());

    let ballast = format!("/proc/{}/root{}/ballast", nodes[0].id(), store.display());
    io::copy(&mut io::repeat(0), &mut File::create(&ballast).unwrap()).unwrap_err();
    fill(1);
    sandbox.ok(format!("rm {cluster} c/0"));
    fs::remove_file(ballast).unwrap();
    wait_for("room", || put(0).status.success());
    wait_for("health", || sandbox.run(format!("cluster status {cluster}"), &[]).status.success());
    nodes.iter_mut().for_each(Process::stop);
}
