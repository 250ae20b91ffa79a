//! `put` and `get`, and the commands that change data in place.

use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rstest::rstest;

use crate::sandbox::{Sandbox, noise};

#[rstest]
fn files_and_pipes_round_trip(#[values(0, 1, 4095, 4097, 70_000_001)] size: usize) {
    let (sandbox, data) = (Sandbox::new(), noise(size));
    sandbox.write("in", &data);
    sandbox.ok("put s c/file in");
    sandbox.feed("put s c/pipe -", &data);
    sandbox.ok("get s c/pipe out");
    assert!(sandbox.read("out") == data);
    assert!(sandbox.ok("get s c/file") == data);
    assert_eq!(sandbox.json("df s")["stored"], 2 * size);
}

#[test]
fn a_killed_put_leaves_the_old_object_and_leaks_nothing() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(10_000));
    let objects = || ["objects", "stored", "allocated"].map(|key| sandbox.json("df s")[key].take());
    let before = objects();

    let mut put = sandbox.command("put s c/o -o throttle_bytes=4M").spawn().unwrap();
    // Many times the throttle, so that most of it is committed once the pipe has taken it all.
    put.stdin.as_mut().unwrap().write_all(&noise(40 << 20)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    assert!(sandbox.path("s/block").metadata().unwrap().blocks() * 512 > 20 << 20);

    assert_eq!(sandbox.run("get s c/o", &[]).stdout, noise(10_000));
    assert_eq!(objects(), before);
    assert_eq!(sandbox.text("ls s c"), "o\n");
    sandbox.ok("fsck s --deep");
}

#[test]
fn a_put_that_does_not_fit_changes_nothing() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 8M");
    sandbox.feed("put s c/o", "old");
    sandbox.write("big", noise(9 << 20));
    sandbox.fails("put s c/o big", 1, "bluestore expand");
    assert_eq!(sandbox.text("get s c/o"), "old");
    assert_eq!(sandbox.json("df s")["allocated"], 0);
}

#[test]
fn holes_stay_holes_both_ways() {
    let sandbox = Sandbox::new();
    sandbox.write_sparse("in", 100 << 30, 50 << 30, &noise(4096));
    sandbox.ok("put s c/o in");
    let stat = sandbox.json("stat s c/o");
    assert_eq!((&stat["size"], &stat["stored"]), (&(100u64 << 30).into(), &4096.into()));

    sandbox.ok("get s c/o out");
    let (out, mut data) = (std::fs::File::open(sandbox.path("out")).unwrap(), [0; 4096]);
    out.read_exact_at(&mut data, 50 << 30).unwrap();
    assert_eq!(data[..], noise(4096));
    assert_eq!(out.metadata().unwrap().len(), 100 << 30);
    assert!(out.metadata().unwrap().blocks() < 2048);
}

#[test]
fn an_object_of_many_extents_is_read_in_order() {
    let (sandbox, mut expected) = (Sandbox::new(), vec![0; 600 * 8192]);
    let mut transaction = bluestore::Transaction::new();
    transaction.create_collection().touch("o").truncate("o", expected.len() as u64);
    for (index, run) in expected.chunks_mut(8192).enumerate() {
        run[..100 + index].copy_from_slice(&noise(100 + index));
        transaction.write("o", index as u64 * 8192, noise(100 + index));
    }
    sandbox.mount("s").commit("c", &transaction).unwrap();
    assert!(sandbox.ok("get s c/o") == expected);
    sandbox.ok("get s c/o out --offset 5000 --length 4M");
    assert!(sandbox.read("out") == expected[5000..][..4 << 20]);
}

#[test]
fn offsets_truncate_and_zero_change_only_their_bytes() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "0123456789");
    sandbox.feed("put s c/o --offset 8", "abcd");
    sandbox.ok("zero s c/o --offset 1 --length 2");
    assert_eq!(sandbox.text("get s c/o"), "0\0\u{0}34567abcd");
    assert_eq!(sandbox.text("get s c/o --offset 10 --length 1k"), "cd");
    assert_eq!(sandbox.text("get s c/o --offset 1T"), "");
    sandbox.ok("truncate s c/o 4");
    sandbox.ok("truncate s c/o 6");
    assert_eq!(sandbox.ok("get s c/o"), [b'0', 0, 0, b'3', 0, 0]);
}

#[test]
fn a_hole_written_at_an_offset_overwrites() {
    let (sandbox, mut expected) = (Sandbox::new(), noise(20_000));
    sandbox.feed("put s c/o", &expected);
    sandbox.write_sparse("in", 8193, 8192, b"x");
    sandbox.ok("put s c/o in --offset 7");
    expected[7..8200].copy_from_slice(&sandbox.read("in"));
    assert!(sandbox.ok("get s c/o") == expected);
}

#[test]
fn a_file_that_claims_to_be_empty_is_read_to_its_end() {
    let sandbox = Sandbox::new();
    sandbox.ok("put s c/o /proc/version");
    assert_eq!(sandbox.ok("get s c/o"), std::fs::read("/proc/version").unwrap());
}

#[test]
fn a_missing_object_leaves_the_output_file_alone() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    sandbox.write("out", "precious");
    sandbox.fails("get s c/typo out", 1, "no such object");
    assert_eq!(sandbox.read("out"), b"precious");
}

#[test]
fn put_leaves_the_store_to_a_get_that_feeds_it() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(1 << 20));
    let mut put = sandbox.command("put s c/o").spawn().unwrap();
    // Time enough for `put` to take the store, if it would.
    std::thread::sleep(std::time::Duration::from_millis(300));
    let get = sandbox.command("get s c/o").stdout(put.stdin.take().unwrap()).status();
    assert!(get.unwrap().success() && put.wait().unwrap().success());
    assert!(sandbox.ok("get s c/o") == noise(1 << 20));
}
