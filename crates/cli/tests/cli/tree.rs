//! `put -r` and `get -r`.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use bluestore::Transaction;

use crate::sandbox::{Sandbox, noise};

#[test]
fn a_tree_round_trips_with_many_files_to_a_commit() {
    let sandbox = Sandbox::new();
    let mut files: Vec<_> = (0..1500).map(|n| (format!("{}/deep/{n}", n % 7), noise(n))).collect();
    files.push(("large".into(), noise(9 << 20)));
    files.iter().for_each(|(name, data)| sandbox.write(&format!("in/{name}"), data));
    sandbox.write_sparse("in/sparse", 1 << 20, 8192, b"x");
    sandbox.feed("put s c/tree/0/deep/0", "replaced");
    sandbox.feed("put s c/treetop", "not within the tree");

    sandbox.ok("put -r s c/tree in --metrics m.json");
    let metrics: serde_json::Value = serde_json::from_slice(&sandbox.read("m.json")).unwrap();
    assert!(metrics["counters"]["transactions"].as_u64().unwrap() < 30);
    assert_eq!(sandbox.json("stat s c/tree/sparse")["stored"], 4096);

    sandbox.ok("get -r s c/tree out");
    assert!(files.iter().all(|(name, data)| sandbox.read(&format!("out/{name}")) == *data));
    assert!(sandbox.read("out/sparse") == sandbox.read("in/sparse"));
    assert_eq!(sandbox.path("out").read_dir().unwrap().count(), 9);
}

#[test]
fn a_replaced_file_keeps_its_mode() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/secret", "new");
    sandbox.write("out/secret", "old");
    fs::set_permissions(sandbox.path("out/secret"), PermissionsExt::from_mode(0o600)).unwrap();
    sandbox.ok("get -r s c out");
    let mode = sandbox.path("out/secret").metadata().unwrap().permissions().mode();
    assert_eq!((sandbox.read("out/secret"), mode & 0o777), (b"new".to_vec(), 0o600));
}

#[test]
fn nothing_is_written_outside_the_target() {
    let sandbox = Sandbox::new();
    sandbox.write("outside/victim", "precious");
    fs::create_dir(sandbox.path("out")).unwrap();
    symlink("../outside", sandbox.path("out/folder-link")).unwrap();
    symlink("../outside/victim", sandbox.path("out/file-link")).unwrap();
    symlink("../outside/new", sandbox.path("out/dangling")).unwrap();
    fs::hard_link(sandbox.path("outside/victim"), sandbox.path("out/hard")).unwrap();

    let absolute = sandbox.path("outside/victim");
    let refused = [
        absolute.to_str().unwrap(),
        "../outside/victim",
        "a/../../outside/victim",
        "folder-link/victim",
        "file-link",
        "dangling",
        "good/under-a-file",
        "nul\0",
        "",
        ".",
    ];
    let mut transaction = Transaction::new();
    transaction.create_collection();
    for name in refused.into_iter().chain(["good", "hard"]) {
        transaction.write(name, 0, "new");
    }
    sandbox.mount("s").commit("c", &transaction).unwrap();

    sandbox.fails("get -r s c out", 1, "copied 2 files, but not the 10 named above");
    assert_eq!(sandbox.read("outside/victim"), b"precious");
    assert_eq!(sandbox.path("outside").read_dir().unwrap().count(), 1);
    assert_eq!([sandbox.read("out/good"), sandbox.read("out/hard")], [b"new"; 2]);
}

#[test]
fn a_file_that_does_not_fit_is_named_and_the_others_are_stored() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 8M");
    for (name, len) in [("in/a", 2), ("in/b", 9 << 20), ("in/c", 2)] {
        sandbox.write(name, noise(len));
    }
    let message = sandbox.fails("put -r s c in", 1, "copied 2 files, but not the 1 named above");
    assert!(message.contains("in/b: "), "{message}");
    assert_eq!(sandbox.text("ls s c"), "a\nc\n");
}

#[test]
fn a_commit_of_small_files_that_does_not_fit_says_how_many_it_held() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 2M");
    (0..3).for_each(|name| sandbox.write(&format!("in/{name}"), noise(1 << 20)));
    sandbox.fails("put -r s c in", 1, "cannot store the last 3 small objects");
}

#[test]
fn a_commit_that_fails_halfway_stops_the_run_and_blames_no_single_file() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 2M");
    (0..5).for_each(|name| sandbox.write(&format!("in/{name}"), noise(1 << 20)));
    sandbox.fails("put -r s c in", 1, "stopped at in/3: cannot store the last 4 small objects");
    assert_eq!(sandbox.text("ls s c"), "");
}
