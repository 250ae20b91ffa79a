//! Stores that are a device by themselves.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;

use serde_json::json;

use crate::sandbox::{Sandbox, noise};

fn image(sandbox: &Sandbox, name: &str) {
    sandbox.write_sparse(name, 32 << 20, 0, &[]);
}

#[test]
fn an_image_is_a_store_for_every_command_and_nothing_else_is_made() {
    let sandbox = Sandbox::empty();
    image(&sandbox, "img");
    sandbox.ok("mkfs img");
    sandbox.fails("mkfs img", 1, "--force");
    sandbox.feed("put img c/o", noise(100_000));
    assert_eq!(sandbox.json("expand img --size 40M")["gained"], 8 << 20);
    sandbox.fails("get img c/o img", 1, "part of the store itself");
    sandbox.ok("compact img");
    assert!(sandbox.ok("get img c/o") == noise(100_000));
    assert_eq!(sandbox.path("").read_dir().unwrap().count(), 1);

    let label = sandbox.json("inspect label img");
    assert_eq!([&label["format"], &label["db"]], [&json!(3), &json!("device")]);
    let (df, free) = (sandbox.json("df img"), sandbox.json("inspect free img"));
    assert!(df["metadata"].as_u64() > df["metadata_used"].as_u64());
    assert_eq!([&free["free"], &free["metadata"]], [&df["free"], &df["metadata"]]);
    assert!(sandbox.text("df img").contains("metadata"));
    sandbox.fails("mkfs missing", 2, "--size or --device");
}

#[test]
fn a_folders_block_is_the_whole_store_even_without_its_first_mib() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(100_000));
    fs::rename(sandbox.path("s/block"), sandbox.path("copy.img")).unwrap();
    sandbox.ok("fsck copy.img --deep");

    let copy = File::options().write(true).open(sandbox.path("copy.img")).unwrap();
    copy.write_all_at(&vec![0; 1 << 20], 0).unwrap();
    let get = sandbox.run("get copy.img c/o --read-only", &[]);
    assert!(get.stdout == noise(100_000));
    assert!(String::from_utf8(get.stderr).unwrap().contains("label is damaged"));
    assert!(!sandbox.run("fsck copy.img --read-only", &[]).status.success());
    let said = String::from_utf8(sandbox.run("ls copy.img", &[]).stderr).unwrap();
    assert!(said.contains("rebuilt 1 damaged block of metadata"), "{said}");
    sandbox.ok("fsck copy.img --deep");
}

#[test]
fn a_db_device_is_named_when_it_is_missing_and_is_never_an_output() {
    let sandbox = Sandbox::empty();
    image(&sandbox, "fast");
    sandbox.ok("mkfs s --size 64M --db-device fast");
    sandbox.feed("put s c/o", "data");
    sandbox.fails("get s c/o fast", 1, "part of the store itself");
    sandbox.fails("ls fast", 1, "not its main device");
    fs::rename(sandbox.path("fast"), sandbox.path("moved")).unwrap();
    sandbox.fails("ls s", 1, "/fast\" is missing");
    assert_eq!(sandbox.text("get s c/o -o db_device=moved"), "data");
}

#[test]
fn an_old_store_is_upgraded_by_the_first_command_that_may_write() {
    let sandbox = Sandbox::with_db_folder();
    sandbox.fails("ls s/block", 1, "name the store's folder");
    let before = sandbox.run("get s c/source --read-only", &[]).stdout;
    assert!(before.len() == 9000 && sandbox.path("s/db").exists());
    let said = sandbox.fails("ls s", 0, "upgraded the store from format 1 to format 3");
    assert!(said.contains("moved the database"), "{said}");
    assert!(!sandbox.path("s/db").exists() && sandbox.ok("get s/block c/source") == before);
    sandbox.ok("db export s out");
    sandbox.fails("db export s out", 1, "not empty");
    assert!(sandbox.path("out/CURRENT").exists());
    sandbox.ok("fsck s --deep");
}

#[test]
fn an_old_store_without_room_for_the_upgrade_names_the_step_and_is_exported() {
    let sandbox = Sandbox::with_db_folder();
    fs::rename(sandbox.path("s/block"), sandbox.path("device")).unwrap();
    std::os::unix::fs::symlink("../device", sandbox.path("s/block")).unwrap();
    let removal = sandbox.run("rm s c/tail", &[]);
    assert!(!removal.status.success());
    assert!(String::from_utf8(removal.stderr).unwrap().contains("grow the device"));
    assert!(sandbox.run("export s out.tar", &[]).status.success());
    sandbox.mkfs("new");
    sandbox.ok("import new out.tar");
    assert_eq!(sandbox.ok("get new c/source").len(), 9000);
}
