//! What a command creates is private, whatever the umask.

use std::os::unix::fs::MetadataExt;
use std::process::Command;

use crate::sandbox::Sandbox;

#[test]
fn every_new_file_and_folder_is_private() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/sub/o", "secret");
    let script = "umask 0; b=$0
        $b get s c/sub/o got --metrics metrics --trace trace; $b get -r s c new/out
        $b export s backup.tar; $b salvage s rescued.tar; $b inspect free s --svg map.svg
        tar -xpf backup.tar";
    let mut shell = Command::new("sh");
    shell.args(["-ec", script, env!("CARGO_BIN_EXE_bluestore")]).current_dir(sandbox.path(""));
    assert!(shell.output().unwrap().status.success());

    let mode = |name| sandbox.path(name).metadata().unwrap().mode() & 0o777;
    let outputs =
        ["got", "metrics", "trace", "new/out/sub/o", "backup.tar", "rescued.tar", "map.svg"];
    assert_eq!(outputs.map(mode), [0o600; 7]);
    assert_eq!(["new", "new/out", "new/out/sub"].map(mode), [0o700; 3]);
    assert_eq!(mode("bluestore/c/sub%2Fo/data-00000000000000"), 0o600);
}
