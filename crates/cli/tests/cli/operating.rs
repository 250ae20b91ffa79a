//! `health`, and the commands for a db device.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::sandbox::{Sandbox, noise};
use crate::server::Server;

fn resize(sandbox: &Sandbox, name: &str, size: u64) {
    let file = File::options().create(true).append(true).open(sandbox.path(name));
    file.and_then(|file| file.set_len(size)).unwrap();
}

#[test]
fn a_served_store_scrubs_itself_and_health_says_what_it_found() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", noise(9000));
    assert_eq!(sandbox.text("health s"), "healthy\n");
    let address = sandbox.mount("s").placements("c", "a", 0..1, 1).unwrap()[0].physical[0].start;
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(b"damage", address).and_then(|()| block.sync_all()).unwrap();

    let (_server, started) = (Server::start(&sandbox, ""), Instant::now());
    let health = || serde_json::from_slice::<Value>(&sandbox.run("health s --json", &[]).stdout);
    while health().unwrap()["last_scrub"].is_null() {
        assert!(started.elapsed() < Duration::from_secs(60), "the scrub hangs");
    }
    let (health, said) = (health().unwrap(), sandbox.run("health s", &[]));
    assert!(health["status"] == "error" && health["concerns"][0]["kind"] == "checksum_errors");
    let text = String::from_utf8(said.stdout).unwrap();
    assert!(said.status.code() == Some(1) && text.contains("\n  to do: run `bluestore scrub`"));

    sandbox.ok("rm s c/a");
    sandbox.ok("scrub s");
    assert_eq!(sandbox.text("health s"), "healthy\n");
}

#[test]
fn a_db_device_is_added_grown_replaced_and_removed() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", noise(9000));
    ["one", "two"].iter().for_each(|name| resize(&sandbox, name, 64 << 20));
    let db = || sandbox.json("inspect label s")["db_device"].clone();
    sandbox.fails("db replace s one", 1, "has no db device");
    sandbox.fails("db add s s/block", 2, "does not use");
    sandbox.ok("db add s one");
    sandbox.fails("db add s two", 1, "use `db replace`");

    resize(&sandbox, "one", 80 << 20);
    assert_eq!(sandbox.json("expand s")["db_gained"], 16 << 20);
    resize(&sandbox, "one", 96 << 20);
    let server = Server::start(&sandbox, "");
    assert_eq!(sandbox.json("expand s")["db_gained"], 16 << 20);
    assert_eq!(db()["size"], 96 << 20);
    drop(server);

    for (line, old, size) in
        [("db replace s two", "one", Some(64 << 20)), ("db remove s", "two", None)]
    {
        let said = String::from_utf8(sandbox.run(line, &[]).stderr).unwrap();
        assert!(
            said.ends_with(&format!("{old} is no longer needed; it has not been erased\n")),
            "{said}"
        );
        std::fs::remove_file(sandbox.path(old)).unwrap();
        assert_eq!(db()["size"].as_u64(), size);
        assert!(sandbox.ok("get s c/a") == noise(9000));
    }
    sandbox.ok("fsck s --deep");
}

#[test]
fn defrag_joins_a_served_object_and_shrink_cuts_the_file() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/filler", noise(40 << 20));
    let server = Server::start(&sandbox, "");
    sandbox.feed("put s disks/a --offset 8K", noise(4096));
    let data = sandbox.ok("get s disks/a");
    assert_eq!(sandbox.json("defrag s --rate 1G")["moved"], 256 << 10);
    sandbox.fails("shrink s --size 16M", 1, "being served");
    drop(server);

    sandbox.fails("shrink s --size 16M", 1, "space");
    sandbox.fails("shrink s --size 1G", 2, "size");
    sandbox.ok("rm s c/filler");
    let shrunk = sandbox.json("shrink s --size 16M");
    let len = sandbox.path("s/block").metadata().unwrap().len();
    assert!(shrunk["size"] == len && len < 32 << 20, "{shrunk}");
    // The part that `defrag` moved may lie before the new end already.
    assert!(shrunk["moved"] == 1 << 20 || shrunk["moved"] == 768 << 10, "{shrunk}");
    assert!(sandbox.ok("get s disks/a") == data);
    sandbox.ok("fsck s --deep");
}

#[test]
fn compression_that_can_save_nothing_says_so() {
    let sandbox = Sandbox::empty();
    let made = sandbox.run("mkfs s --size 16M --allocation-unit 64K --compression lz4", &[]);
    let said = String::from_utf8(made.stderr).unwrap();
    assert!(made.status.success() && said.contains("lz4 will save nothing"), "{said}");
}
