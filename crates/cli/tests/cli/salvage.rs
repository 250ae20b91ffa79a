//! `salvage`, and what a mount says after a crash.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;

use serde_json::{Value, json};

use crate::sandbox::{Sandbox, noise};

const HINT: &str = "bluestore salvage STORE ARCHIVE";

fn filled(sandbox: Sandbox) -> Sandbox {
    sandbox.feed("put s c/a", "first");
    sandbox.feed("put s c/b", noise(9 << 20));
    sandbox.feed("put s c/c", noise(70_000));
    sandbox.ok("omap set s c/c key value");
    sandbox
}

fn harm(sandbox: &Sandbox, file: &str, offset: u64) {
    let file = File::options().write(true).open(sandbox.path(file)).unwrap();
    file.write_all_at(b"harmed", offset).unwrap();
}

fn import(sandbox: &Sandbox) -> String {
    sandbox.mkfs("new");
    sandbox.ok("import new out.tar");
    assert!(sandbox.ok("get new c/c") == noise(70_000));
    assert_eq!(sandbox.text("omap get new c/c key"), "value");
    sandbox.text("ls new c")
}

#[test]
fn an_object_that_fails_late_is_named_and_the_archive_is_sound() {
    let sandbox = filled(Sandbox::new());
    let places = sandbox.mount("s").placements("c", "b", 8 << 20..9 << 20, 1).unwrap();
    harm(&sandbox, "s/block", places[0].physical[0].start);
    sandbox.fails("export s out.tar", 1, HINT);

    let before = sandbox.path("s/block").metadata().unwrap().modified().unwrap();
    let output = sandbox.run("salvage s out.tar --json", &[]);
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert_eq!((&report["saved"], &report["stale"]), (&json!(2), &json!([])));
    assert_eq!((&report["complete"], &report["lost"][0]["name"]), (&json!(false), &json!("b")));
    assert_eq!(sandbox.path("s/block").metadata().unwrap().modified().unwrap(), before);
    assert!(sandbox.read("out.tar").len() < 100_000);
    assert_eq!(import(&sandbox), "a\nc\n");
}

#[test]
fn a_store_without_its_only_label_is_saved_whole() {
    let sandbox = Sandbox::with_db_folder();
    harm(&sandbox, "s/block", 0);
    sandbox.fails("ls s", 1, HINT);
    let report = String::from_utf8(sandbox.run("salvage s out.tar", &[]).stdout).unwrap();
    assert!(report.starts_with("damage: the device's label is damaged\n"), "{report}");
    assert!(report.ends_with("saved 7 objects, of which 0 may be stale; lost 0\n"), "{report}");
    sandbox.mkfs("new");
    sandbox.ok("import new out.tar");
    assert_eq!(sandbox.text("omap get new c/clone late"), "too");
}

#[test]
fn without_a_manifest_all_is_saved_and_called_doubtful() {
    let sandbox = Sandbox::with_db_folder();
    let current = String::from_utf8(sandbox.read("s/db/CURRENT")).unwrap();
    harm(&sandbox, &format!("s/db/{}", current.trim()), 20);
    sandbox.fails("ls s", 1, HINT);
    let output = sandbox.run("salvage s out.tar", &[]);
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(report.contains("MANIFEST") && report.contains("may be stale: c/source\n"), "{report}");
    assert!(report.ends_with("; lost an unknown number\n"), "{report}");
    assert_eq!(output.status.code(), Some(1));
    sandbox.mkfs("new");
    sandbox.ok("import new out.tar");
    assert_eq!(sandbox.ok("get new c/source").len(), 9000);
}

#[test]
fn the_archive_is_a_file_outside_the_store() {
    let sandbox = Sandbox::new();
    for archive in ["-", "/dev/null", "/dev/stdout", "."] {
        sandbox.fails(format!("salvage s {archive}"), 2, "must be a regular file");
    }
    sandbox.fails("salvage s s/block", 1, "part of the store");
    sandbox.fails("salvage nowhere out.tar", 1, "there is no store");
    assert!(!fs::exists(sandbox.path("out.tar")).unwrap());
}

#[test]
fn the_mount_after_a_kill_says_what_it_did_and_the_next_says_nothing() {
    let sandbox = filled(Sandbox::new());
    let mut put = sandbox.command("put s c/d -o throttle_bytes=1M").spawn().unwrap();
    // It cannot take so much without having committed some.
    put.stdin.as_mut().unwrap().write_all(&noise(60 << 20)).unwrap();
    put.kill().unwrap();
    put.wait().unwrap();
    let said = String::from_utf8(sandbox.run("ls s c", &[]).stderr).unwrap();
    assert!(said.contains("replayed ") && said.contains("removed 1 unfinished upload\n"), "{said}");
    assert_eq!(sandbox.text("ls s c"), "a\nb\nc\n");
}

#[test]
fn a_store_that_lost_its_end_is_pointed_to_salvage() {
    let sandbox = filled(Sandbox::new());
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.set_len(block.metadata().unwrap().len() - (1 << 20)).unwrap();
    sandbox.fails("ls s", 1, HINT);
}
