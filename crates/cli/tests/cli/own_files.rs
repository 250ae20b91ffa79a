//! No command writes over the store that it works on.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use bluestore::Transaction;

use crate::sandbox::Sandbox;

const REFUSAL: &str = "part of the store itself";

#[test]
fn no_output_goes_to_the_store_under_any_name() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    symlink("s/block", sandbox.path("soft")).unwrap();
    fs::hard_link(sandbox.path("s/block"), sandbox.path("hard")).unwrap();

    for path in ["s/block", "s/../s/block", "soft", "hard"] {
        sandbox.fails(format!("get s c/o {path}"), 1, REFUSAL);
    }
    for line in ["export s", "df s --trace", "df s --metrics", "inspect free s --svg", "put s c/p"]
    {
        sandbox.fails(format!("{line} s/block"), 1, REFUSAL);
    }
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    assert_eq!(sandbox.command("get s c/o").stdout(block).output().unwrap().status.code(), Some(1));

    assert_eq!(sandbox.text("get s c/o"), "data");
    sandbox.ok("fsck s --deep");
}

#[test]
fn no_output_goes_to_the_db_folder_of_an_old_store() {
    let sandbox = Sandbox::with_db_folder();
    symlink("s/db/999999.log", sandbox.path("dangling")).unwrap();
    for path in ["s/db/CURRENT", "s/db/new", "dangling"] {
        sandbox.fails(format!("get --read-only s c/tail {path}"), 1, REFUSAL);
    }
    sandbox.fails("get -r --read-only s c s/db/a/b", 1, REFUSAL);
}

#[test]
fn a_tree_that_holds_the_store_is_copied_around_it() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "data");
    let put = sandbox.run("put -r s c .", &[]);
    assert!(put.status.success());
    assert_eq!(sandbox.text("ls s c"), "file\n");

    let mut hostile = Transaction::new();
    hostile.touch("s/block");
    sandbox.mount("s").commit("c", &hostile).unwrap();
    let message = sandbox.fails("get -r s c .", 1, "copied 1 file");
    assert_eq!(message.matches(REFUSAL).count(), 1);
    sandbox.ok("fsck s --deep");
}
