//! `cp`.

use std::fs::File;
use std::os::unix::fs::FileExt;

use bluestore::Transaction;
use rstest::rstest;

use crate::contents::{everything, objects};
use crate::sandbox::{Sandbox, noise};
use crate::server::Server;

#[rstest]
fn a_copy_has_the_data_holes_attributes_and_omap(#[values(false, true)] is_served: bool) {
    let sandbox = Sandbox::new();
    sandbox.mkfs("t");
    let mut original = Transaction::new();
    original.create_collection().write("o", 8192, noise(9 << 20)).write("o", 1 << 40, "far");
    original.truncate("o", 2 << 40).attr_set("o", "a", "b").omap_set_header("o", "header");
    (0..1500_u32).for_each(|key| _ = original.omap_set("o", key.to_be_bytes(), noise(9)));
    sandbox.mount("s").commit("c", &original).unwrap();
    sandbox.feed("put t c/o", "old");
    sandbox.ok("attr set t c/o old old");

    let server = is_served.then(|| Server::start(&sandbox, ""));
    sandbox.ok("cp s c/o within/o");
    sandbox.ok("cp s c/o s/block other-name/o");
    sandbox.ok("cp --read-only s c/o t c/o -O cache_size=64M");
    sandbox.ok("cp t c/o s back/o");
    sandbox.fails("cp s c/o ./s c/o", 2, "both source and target");
    sandbox.fails("cp s c/o ./t", 2, "looks like a path");
    drop(server);

    let (store, expected) = (sandbox.mount("s"), objects(&sandbox.mount("t"), "c"));
    for collection in ["c", "within", "other-name", "back"] {
        assert!(objects(&store, collection) == expected, "{collection}");
    }
}

#[test]
fn a_source_that_fails_changes_nothing() {
    let sandbox = Sandbox::new();
    sandbox.mkfs("t");
    sandbox.feed("put t c/o", "precious");
    sandbox.feed("put s c/o", noise(9 << 20));
    let last = sandbox.mount("s").placements("c", "o", 8 << 20..9 << 20, 1).unwrap();
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(b"harm", last[0].physical[0].start).unwrap();

    let before = everything(&sandbox.mount("t"));
    for target in ["c/o", "new/o"] {
        sandbox.fails(format!("cp s c/o t {target}"), 1, "bad checksum");
        sandbox.fails(format!("cp s c/typo t {target}"), 1, "no such object");
        sandbox.fails(format!("cp typo c/o t {target}"), 1, "no store at");
    }
    assert!(everything(&sandbox.mount("t")) == before);
    assert_eq!(sandbox.json("df t")["objects"], 1);
}
