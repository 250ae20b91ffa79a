//! Listing, renaming and cloning.

use bluestore::Transaction;
use rstest::rstest;
use serde_json::json;

use crate::sandbox::{Sandbox, noise};

#[test]
fn any_bytes_are_a_name_and_no_listing_loses_them() {
    let sandbox = Sandbox::new();
    sandbox.feed(b"put s c/a\n\xff\\/b", "odd");
    sandbox.feed("put s c/é", "text");
    assert_eq!(sandbox.ok(b"get s c/a\n\xff\\/b"), b"odd");
    assert_eq!(sandbox.text("ls s c"), "a\\x0a\\xff\\\\/b\né\n");
    assert_eq!(sandbox.ok("ls s c -0"), b"a\n\xff\\/b\0\xc3\xa9\0");
    assert_eq!(sandbox.json("ls s c"), json!([{"hex": "610aff5c2f62"}, "é"]));
    assert_eq!(sandbox.json("ls -l s c/é"), json!([{"name": "é", "size": 4, "stored": 4}]));
    assert_eq!(sandbox.json("ls s c/b"), json!([]));
    assert_eq!(sandbox.text("ls s"), "c\n");
}

#[test]
fn a_name_with_a_nul_is_never_listed_as_two() {
    let sandbox = Sandbox::new();
    sandbox.mount("s").commit("c", Transaction::new().create_collection().touch("a\0b")).unwrap();
    sandbox.fails("ls s c -0", 1, "--json");
}

/// Each case makes the crossing take another name.
#[rstest]
#[case::within_a_collection("a/y", &[])]
#[case::same_name("b/x", &[])]
#[case::new_name("b/y", &[])]
#[case::new_name_is_taken_at_the_source("b/y", &["a/y"])]
#[case::both_names_are_taken("b/y", &["a/y", "b/x"])]
#[case::over_an_object("b/x", &["b/x"])]
fn mv_and_clone_copy_no_data_and_touch_nothing_else(
    #[values("mv -f", "clone")] command: &str,
    #[case] target: &str,
    #[case] others: &[&str],
) {
    let sandbox = Sandbox::new();
    let store = sandbox.mount("s");
    let mut first = Transaction::new();
    first.create_collection().write("x", 0, noise(8192)).attr_set("x", "k", "v");
    store.commit("a", &first).unwrap();
    if !others.is_empty() {
        store.commit("b", Transaction::new().create_collection()).unwrap();
    }
    for (collection, name) in others.iter().map(|other| other.split_at(1)) {
        store.commit(collection, Transaction::new().touch(&name[1..])).unwrap();
    }
    drop(store);

    sandbox.ok(format!("{command} s a/x {target}"));

    let store = sandbox.mount("s");
    let (collection, name) = target.split_once('/').unwrap();
    assert_eq!(store.read(collection, name, 0, 9000).unwrap(), noise(8192));
    assert_eq!(store.attr_get(collection, name, "k").unwrap().unwrap(), "v");
    assert_eq!(store.exists("a", "x").unwrap(), command == "clone");
    let others = others.iter().filter(|&&other| other != target).count() as u64;
    let space = store.statfs().unwrap();
    assert_eq!(
        (space.allocated, space.objects),
        (8192, others + 1 + u64::from(command == "clone"))
    );
}

#[test]
fn mv_replaces_nothing_unless_forced() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", "a");
    sandbox.feed("put s c/b", "b");
    sandbox.fails("mv s c/a c/b", 1, "--force");
    sandbox.fails("mv -f s c/a c/a", 2, "both source and target");
    sandbox.fails("mv -f s c/typo d/b", 1, "no such object");
    assert_eq!(sandbox.text("ls s"), "c\n");
    assert_eq!([sandbox.text("get s c/a"), sandbox.text("get s c/b")], ["a", "b"]);
}
