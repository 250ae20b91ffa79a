//! Attributes, omaps and collections.

use rstest::rstest;
use serde_json::json;

use crate::sandbox::{Sandbox, noise};

#[rstest]
fn keys_are_set_listed_and_removed(#[values("attr", "omap")] table: &str) {
    let sandbox = Sandbox::new();
    sandbox.ok("put s c/o");
    sandbox.ok(format!("{table} set s c/o b -5"));
    sandbox.feed(format!("{table} set s c/o a"), b"\0\xff");
    assert_eq!(sandbox.ok(format!("{table} get s c/o a")), b"\0\xff");
    assert_eq!(sandbox.text(format!("{table} ls s c/o")), "a\nb\n");
    assert_eq!(
        sandbox.json(&format!("{table} ls s c/o --values")),
        json!([{"key": "a", "value": {"hex": "00ff"}}, {"key": "b", "value": "-5"}])
    );
    sandbox.ok(format!("{table} rm s c/o a"));
    sandbox.fails(format!("{table} get s c/o a"), 1, "has no");
    sandbox.ok(format!("{table} clear s c/o"));
    assert_eq!(sandbox.text(format!("{table} ls s c/o")), "");
}

#[test]
fn the_omap_header_is_no_key_and_goes_with_clear() {
    let sandbox = Sandbox::new();
    sandbox.ok("put s c/o");
    sandbox.ok("omap set-header s c/o v1");
    assert_eq!(sandbox.text("omap get-header s c/o"), "v1");
    assert_eq!(sandbox.json("stat s c/o")["omap_keys"], 0);
    sandbox.ok("omap clear s c/o");
    sandbox.fails("omap get-header s c/o", 1, "no omap header");
}

#[test]
fn a_value_over_the_limit_is_refused_not_cut() {
    let sandbox = Sandbox::new();
    sandbox.ok("put s c/o");
    sandbox.feed("attr set s c/o k", noise(1 << 20));
    assert_eq!(sandbox.run("attr set s c/o k", &noise((1 << 20) + 1)).status.code(), Some(1));
    assert!(sandbox.ok("attr get s c/o k") == noise(1 << 20));
}

#[test]
fn a_collection_is_created_compressed_merged_and_removed() {
    let sandbox = Sandbox::new();
    sandbox.ok("collection create s logs --compression zstd");
    sandbox.feed("put s logs/o", [b'a'; 65_536]);
    assert_eq!(sandbox.json("df s")["allocated"], 4096);
    sandbox.ok("collection merge s logs old");
    assert_eq!(sandbox.json("collection stat s old")["compression"], "zstd");
    sandbox.ok("collection set s old --compression default");
    assert_eq!(sandbox.json("collection stat s old")["compression"], json!(null));
    sandbox.fails("collection rm s old", 1, "--recursive");
    sandbox.ok("collection rm -r s old");
    assert_eq!(sandbox.text("ls s"), "");
}
