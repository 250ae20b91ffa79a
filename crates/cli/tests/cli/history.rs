//! Disks with a history: snapshots, differences, usage, quotas and incremental backups.

use rstest::rstest;
use serde_json::json;

use crate::nbd_client::{open_disk, write};
use crate::sandbox::{Sandbox, noise};
use crate::server::Server;

const MIB: usize = 1 << 20;
const EPERM: u8 = 1;
const ENOSPC: u8 = 28;

/// The store `s` with 1 MiB in `disks/a`, and its server if it is to have one.
fn start(is_served: bool) -> (Sandbox, Option<Server>) {
    let sandbox = Sandbox::new();
    let server = is_served.then(|| Server::start(&sandbox, ""));
    if !is_served {
        sandbox.feed("put s disks/a", noise(MIB));
    }
    (sandbox, server)
}

/// Runs `export | import`, which must both succeed.
#[track_caller]
fn pipe(sandbox: &Sandbox, export: &str, import: &str) {
    let mut export = sandbox.command(export).spawn().unwrap();
    let import = sandbox.command(import).stdin(export.stdout.take().unwrap()).output().unwrap();
    for output in [import, export.wait_with_output().unwrap()] {
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && said.is_empty(), "{said}");
    }
}

/// Each object's name, bytes and freeze id.
fn disks(sandbox: &Sandbox, store: &str) -> Vec<(String, Vec<u8>, serde_json::Value)> {
    let describe = |name: &str| {
        let frozen = sandbox.json(&format!("stat {store} disks/{name}"))["frozen"].take();
        (name.to_owned(), sandbox.ok(format!("get {store} disks/{name}")), frozen)
    };
    sandbox.text(format!("ls {store} disks")).lines().map(describe).collect()
}

#[rstest]
fn a_snapshot_is_taken_compared_rolled_back_to_and_removed(#[values(false, true)] is_served: bool) {
    let (sandbox, _server) = start(is_served);
    sandbox.feed("put s logs/today", "text");
    sandbox.ok("snapshot s monday --only disks");
    sandbox.ok("snapshot s @all");
    assert_eq!(sandbox.text("ls s disks"), "a\na@all\na@monday\n");
    assert_eq!(sandbox.text("ls s logs"), "today\ntoday@all\n");
    sandbox.fails("snapshot s monday", 1, "disks/a@monday exists");
    sandbox.fails("snapshot s x --only disks/b", 1, "no such object");
    sandbox.fails("snapshot s x --only nowhere", 1, "no such collection");
    sandbox.fails("snapshot s disks/a@x", 2, "--only");

    assert_eq!(sandbox.text("diff s disks/a@monday disks/a"), "");
    sandbox.feed("put s disks/a --offset 5000", "changed");
    sandbox.ok("zero s disks/a --offset 64K --length 8K");
    sandbox.ok("truncate s disks/a 2M");
    sandbox.ok("attr set s disks/a owner ann");
    assert_eq!(
        sandbox.text("diff s disks/a@monday disks/a"),
        "size 2097152\ndata 4096 4096\nhole 65536 8192\nattribute set owner\n"
    );
    let back = sandbox.json("diff s disks/a disks/a@monday");
    assert_eq!(back[2], json!({"kind": "data", "offset": 65536, "length": 8192}));
    assert_eq!(back[3], json!({"kind": "attribute", "change": "removed", "key": "owner"}));
    sandbox.fails("diff s disks/a@sunday disks/a", 1, "a@sunday");
    assert!(sandbox.text("diff s disks/a logs/today").starts_with("size 4\ndata 0 4\n"));

    sandbox.ok("clone s disks/a@monday disks/a");
    assert!(sandbox.ok("get s disks/a") == noise(MIB));
    sandbox.ok("snapshot s all --remove");
    assert_eq!(sandbox.text("ls s disks"), "a\na@monday\n");
    sandbox.fails("snapshot s all --remove", 1, "there is no snapshot @all");
}

#[rstest]
fn no_command_changes_a_frozen_object(#[values(false, true)] is_served: bool) {
    let (sandbox, _server) = start(is_served);
    sandbox.write("large", noise(9 * MIB));
    sandbox.write("small", "x");
    sandbox.ok("put s disks/b small");
    sandbox.ok("freeze s disks/a");
    for line in [
        "put s disks/a small",
        "put s disks/a large",
        "put s disks/a small --offset 1",
        "zero s disks/a --offset 0 --length 1",
        "truncate s disks/a 0",
        "attr set s disks/a k v",
        "omap set s disks/a k v",
        "clone s disks/b disks/a",
        "cp s disks/b disks/a",
        "mv s disks/b disks/a --force",
    ] {
        let said = sandbox.fails(line, 1, "the object is frozen");
        assert!(said.contains("bluestore thaw"), "{line}: {said}");
    }
    assert!(sandbox.ok("get s disks/a") == noise(MIB));
    assert!(sandbox.text("stat s disks/a").contains("frozen"));
    sandbox.fails("freeze s disks/missing", 1, "no such object");

    sandbox.ok("thaw s disks/a");
    assert_eq!(sandbox.json("stat s disks/a")["frozen"], json!(null));
    sandbox.ok("put s disks/a small");
    sandbox.ok("freeze s disks/a");
    sandbox.ok("collection rm -r s disks");
}

#[rstest]
fn shared_space_is_billed_once_and_a_quota_limits_it(#[values(false, true)] is_served: bool) {
    let (sandbox, _server) = start(is_served);
    sandbox.ok("snapshot s monday");
    sandbox.ok("collection create s guest --quota 1M");
    sandbox.ok("clone s disks/a guest/a");
    let usage = sandbox.json("du s");
    assert_eq!(
        usage[0],
        json!({"collection": "disks", "objects": 2, "stored": 2 * MIB, "allocated": MIB,
               "metadata": null, "quota": null})
    );
    assert_eq!([&usage[1]["allocated"], &usage[1]["quota"]], [0, MIB]);
    let table = sandbox.text("du s disks");
    let words: Vec<_> = table.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(words, ["2", "2.00", "MiB", "1.00", "MiB", "-", "-", "disks"]);
    sandbox.fails("du s nowhere", 1, "no such collection");

    let freed = || sandbox.json("stat s guest/a --freed")["freed_by_removal"].take();
    assert_eq!(freed(), 0);
    sandbox.feed("put s guest/a --offset 0", noise(MIB / 2));
    assert_eq!(freed(), MIB / 2);

    sandbox.write("more", noise(MIB / 2 + 1));
    assert!(sandbox.fails("put s guest/b more", 1, "no room").contains("--quota"));
    sandbox.ok("collection set s guest --quota 4K");
    assert_eq!(sandbox.json("collection stat s guest")["quota"], 4096);
    sandbox.ok("rm s guest/a");
    sandbox.ok("collection set s guest --quota None");
    sandbox.ok("put s guest/b more");
    sandbox.fails("collection set s guest", 2, "required");
}

#[test]
fn a_collection_at_its_quota_keeps_no_other_from_its_snapshots() {
    let (sandbox, _) = start(false);
    sandbox.feed("put s logs/today", "text");
    sandbox.ok("collection set s disks --quota 1M");
    sandbox.fails("snapshot s monday", 1, "disks: the collection's quota");
    assert_eq!(sandbox.text("ls s logs"), "today\ntoday@monday\n");
}

#[test]
fn a_guest_meets_a_freeze_and_a_quota_that_come_while_it_is_connected() {
    let (sandbox, _server) = start(true);
    let (mut disk, _) = open_disk(&sandbox, "a").unwrap();
    sandbox.ok("freeze s disks/a");
    assert_eq!(write(&mut disk, b"lost"), EPERM);
    sandbox.ok("thaw s disks/a");
    sandbox.ok("snapshot s monday");
    sandbox.ok("collection set s disks --quota 1M");
    assert_eq!(write(&mut disk, b"lost"), ENOSPC);
    sandbox.ok("snapshot s monday --remove");
    sandbox.ok("collection set s disks --quota 2M");
    assert_eq!(write(&mut disk, b"kept"), 0);
    assert_eq!(sandbox.text("get s disks/a --length 4"), "kept");
}

#[rstest]
fn incremental_backups_go_through_a_pipe_and_come_back(#[values(false, true)] is_served: bool) {
    let (sandbox, server) = start(is_served);
    sandbox.mkfs("backup");
    sandbox.ok("clone s disks/a disks/gone");
    sandbox.ok("snapshot s 1");
    pipe(&sandbox, "export s", "import backup");

    sandbox.feed("put s disks/a --offset 5000", "changed");
    sandbox.ok("clone s disks/a disks/new");
    sandbox.ok("rm s disks/gone");
    sandbox.ok("snapshot s 2");
    sandbox.feed("put s disks/a --offset 500K", "after the snapshot");
    assert!(sandbox.ok("export s --since @1").len() < 40_000);
    pipe(&sandbox, "export s --since @1", "import backup");
    assert!(disks(&sandbox, "backup") == disks(&sandbox, "s"));

    // The other way, and so into the store that may be served.
    sandbox.feed("put backup disks/new --offset 1M", "longer");
    sandbox.ok("snapshot backup 3");
    pipe(&sandbox, "export backup --since 2 --only disks", "import s");
    assert!(disks(&sandbox, "backup") == disks(&sandbox, "s"));
    let [ours, theirs] =
        ["s", "backup"].map(|store| sandbox.json(&format!("du {store}"))[0]["allocated"].as_u64());
    assert!(ours.max(theirs) < Some(MIB as u64 * 9 / 8), "{ours:?} {theirs:?}");
    drop(server);
    assert!(sandbox.run("fsck s --deep", &[]).status.success());
    sandbox.ok("fsck backup --deep");
}

#[rstest]
fn a_wrong_or_changed_base_is_refused(#[values(false, true)] is_served: bool) {
    let (sandbox, _server) = start(is_served);
    sandbox.mkfs("source");
    sandbox.feed("put source disks/a", noise(MIB));
    sandbox.ok("snapshot source 1");
    sandbox.ok("export source full.tar");
    sandbox.feed("put source disks/0", "is before the one that fails");
    sandbox.feed("put source disks/a --offset 9", "changed");
    sandbox.ok("export source changes.tar --since @1");
    let is_refused = |words| {
        let before = disks(&sandbox, "s");
        let said = sandbox.fails("import s changes.tar", 1, words);
        assert!(said.contains("nothing of") && said.contains("disks/a@1"), "{said}");
        assert!(disks(&sandbox, "s") == before);
    };
    is_refused("this store does not have");
    sandbox.ok("snapshot s 1");
    is_refused("is another snapshot here");
    sandbox.fails("import s full.tar", 1, "disks/a@1 is frozen");
    sandbox.ok("thaw s disks/a@1");
    is_refused("is not frozen here");

    sandbox.ok("import s full.tar");
    sandbox.feed("put s disks/a --offset 8K", "mine");
    let said = sandbox.fails("import s changes.tar", 1, "disks/a has changes here");
    assert!(said.contains("nothing of") && said.contains("--force"), "{said}");
    sandbox.ok("import s changes.tar --force");
    assert!(disks(&sandbox, "s") == disks(&sandbox, "source"));

    sandbox.feed("put source disks/a --offset 9", "changed again");
    pipe(&sandbox, "export source --since @1", "import s");
    sandbox.fails("import s changes.tar", 1, "came from a newer archive");
    assert!(disks(&sandbox, "s") == disks(&sandbox, "source"));
}

#[test]
fn an_export_takes_one_collection_or_one_object() {
    let (sandbox, _) = start(false);
    sandbox.mkfs("t");
    sandbox.feed("put s disks/a2", "another disk");
    sandbox.feed("put s logs/today", "text");
    sandbox.ok("snapshot s 1");
    pipe(&sandbox, "export s --only disks/a", "import t");
    assert_eq!([sandbox.text("ls t"), sandbox.text("ls t disks")], ["disks\n", "a\na@1\n"]);
    pipe(&sandbox, "export s --only logs/", "import t");
    assert_eq!(sandbox.text("ls t logs"), "today\ntoday@1\n");

    sandbox.ok("clone s disks/a@1 guests/b");
    sandbox.feed("put s guests/b --offset 9", "changed");
    pipe(&sandbox, "export s --only guests/b --since disks/a@1", "import t");
    assert!(sandbox.ok("get t guests/b") == sandbox.ok("get s guests/b"));

    for (flags, code, words) in [
        ("--only disks/b", 1, "no such object"),
        ("--only nowhere", 1, "no such collection"),
        ("--since @2", 1, "there is no snapshot @2"),
        ("--since disks/a@1", 2, "--only COLLECTION/NAME"),
        ("--since disks/a --only guests/b", 1, "disks/a is not frozen"),
        ("--since @1 --plain", 2, "cannot be used with"),
        ("--format rbd --only disks", 2, "--only COLLECTION/NAME"),
    ] {
        sandbox.fails(format!("export s out {flags}"), code, words);
        assert!(!sandbox.path("out").exists());
    }
}

#[rstest]
fn a_disk_moves_as_rbd_diffs(#[values(false, true)] is_served: bool) {
    let (sandbox, _server) = start(is_served);
    sandbox.ok("snapshot s 1");
    sandbox.feed("put s disks/a --offset 5000", "changed");
    sandbox.ok("zero s disks/a --offset 64K --length 8K");
    sandbox.ok("snapshot s 2");
    sandbox.ok("export s 1.diff --only disks/a@1 --format rbd");
    sandbox.ok("export s 2.diff --only disks/a@2 --since @1 --format RBD");
    sandbox.fails("import s 1.diff", 2, "--into COLLECTION/NAME");
    sandbox.fails("import s 2.diff --into copies/a", 1, "copies/a@1");
    sandbox.ok("import s 1.diff --into copies/a");
    sandbox.feed("import s --into copies/a", sandbox.read("2.diff"));
    sandbox.fails("import s 2.diff --into copies/a", 1, "copies/a@2 is frozen");
    for name in ["a", "a@1", "a@2"] {
        assert_eq!(sandbox.text(format!("diff s disks/{name} copies/{name}")), "");
    }
}
