//! `mkfs`, `fsck` and `expand`.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use bluestore::freelist::{BitmapFreelist, Freelist};
use bluestore::kvstore::{Batch, KvStore, RocksKv, RocksOptions};
use serde_json::json;

use crate::sandbox::{Sandbox, noise};

#[test]
fn mkfs_keeps_what_it_is_told() {
    let sandbox = Sandbox::empty();
    sandbox.ok(
        "mkfs s --size 1.5M --commit rocksdb --allocation-unit 16k --compression lz4 --prefill",
    );
    let label = sandbox.json("inspect label s");
    assert_eq!(
        [&label["size"], &label["commit"], &label["allocation_unit"]],
        [&json!(19 << 19), &json!("rocksdb"), &json!(16_384)]
    );
    assert!(sandbox.path("s/block").metadata().unwrap().blocks() * 512 >= 19 << 19);
    sandbox.feed("put s c/o", [0; 65_536]);
    assert_eq!(sandbox.json("df s")["allocated"], 16_384);
}

#[test]
fn mkfs_destroys_nothing_unless_forced() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    sandbox.fails("mkfs s --size 8M", 1, "--force");
    assert_eq!(sandbox.text("get s c/o"), "data");
    sandbox.ok("mkfs s --size 8M --force");
    assert_eq!(sandbox.text("ls s"), "");

    sandbox.write("disk", noise(8 << 20));
    sandbox.fails("mkfs t --device disk", 1, "--force");
    assert!(sandbox.read("disk") == noise(8 << 20));
    sandbox.ok("mkfs t --device disk --force");
    sandbox.ok("fsck t");
}

#[test]
fn expand_gains_what_the_file_grew_by_and_never_shrinks() {
    let sandbox = Sandbox::new();
    assert_eq!(sandbox.json("expand s --size 300M")["gained"], 44 << 20);
    File::options().write(true).open(sandbox.path("s/block")).unwrap().set_len(301 << 20).unwrap();
    assert_eq!(sandbox.json("expand s")["gained"], 1 << 20);
    sandbox.fails("expand s --size 1M", 2, "to make it smaller, shrink it");
    sandbox.ok("fsck s");
}

#[test]
fn a_flipped_byte_fails_get_and_deep_fsck_by_name() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(8192));
    let address =
        sandbox.json("inspect extents s c/o")[0]["physical"][0]["start"].as_u64().unwrap();
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(&[!noise(8192)[5000]], address + 5000).unwrap();

    sandbox.fails("get s c/o", 1, "c/o: bad checksum at offset 4096");
    sandbox.write("broken.tar", sandbox.run("export s", &[]).stdout);
    sandbox.fails("import s broken.tar", 1, "the export did not finish");
    sandbox.fails("get -r s c out", 1, "c/o: bad checksum");
    assert_eq!(sandbox.path("out").read_dir().unwrap().count(), 0);

    let fsck = sandbox.run("fsck s --deep --json", &[]);
    let report: serde_json::Value = serde_json::from_slice(&fsck.stdout).unwrap();
    assert_eq!((fsck.status.code(), &report["findings"][0]["name"]), (Some(1), &json!("o")));
    sandbox.fails("fsck s --deep --repair", 1, "cannot fix 1 problem");
    sandbox.ok("rm s c/o");
    sandbox.ok("fsck s --deep");
}

#[test]
fn repair_mends_a_leak() {
    let sandbox = Sandbox::with_db_folder();
    let router = bluestore::merge_router();
    let kv = RocksKv::open(sandbox.path("s/db"), router, &RocksOptions::default()).unwrap();
    let mut batch = Batch::new();
    BitmapFreelist::open(&kv).unwrap().allocate(1020 << 10..1 << 20, &mut batch).unwrap();
    kv.submit_sync(&batch).unwrap();
    drop(kv);

    assert!(!sandbox.run("fsck s", &[]).status.success());
    let repair = sandbox.run("fsck s --repair", &[]);
    assert!(
        repair.status.success() && String::from_utf8_lossy(&repair.stdout).contains("(repaired)")
    );
    assert_eq!(sandbox.json("fsck s")["findings"], json!([]));
}

#[test]
fn a_restored_database_is_refused_with_the_way_out() {
    let sandbox = Sandbox::empty();
    sandbox.write_sparse("db", 32 << 20, 0, &[]);
    sandbox.ok("mkfs s --size 64M --db-device db");
    sandbox.feed("put s c/old", "old");
    let backup = sandbox.read("db");
    sandbox.feed("put s c/new", "new");
    sandbox.write("db", backup);

    let message = sandbox.fails("fsck s --deep", 1, "the database is older than the device");
    assert!(message.contains("--repair -o accept_mismatch=true"), "{message}");
    assert!(sandbox.run("fsck s --deep --repair -o accept_mismatch=true", &[]).status.success());
    assert_eq!(sandbox.text("ls s c"), "old\n");
}

#[test]
fn a_mkfs_that_is_killed_can_be_run_again() {
    let mut interrupted = 0;
    for millis in 0..24 {
        let sandbox = Sandbox::empty();
        let mut mkfs = sandbox.command("mkfs s --size 64M").spawn().unwrap();
        let has_begun =
            || sandbox.path("s").read_dir().is_ok_and(|mut names| names.next().is_some());
        while !has_begun() && mkfs.try_wait().unwrap().is_none() {}
        std::thread::sleep(std::time::Duration::from_millis(millis));
        mkfs.kill().and_then(|()| mkfs.wait()).unwrap();
        if !sandbox.path("s/block").exists() {
            interrupted += 1;
            sandbox.ok("mkfs s --size 64M");
        }
        sandbox.ok("fsck s");
        assert_eq!(sandbox.path("s").read_dir().unwrap().count(), 1);
    }
    assert!(interrupted > 0);
}
