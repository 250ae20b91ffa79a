//! `export` and `import`.

use std::process::Command;

use bluestore::{Compression, Limit, Transaction};

use crate::contents::{everything, objects};
use crate::sandbox::{Sandbox, noise};

/// Where each entry of an archive starts, and its path.
fn entries(archive: &[u8]) -> Vec<(usize, String)> {
    let mut archive = tar::Archive::new(archive);
    let entries = archive.entries().unwrap().map(Result::unwrap);
    entries
        .map(|one| (one.raw_header_position() as usize, one.path().unwrap().display().to_string()))
        .collect()
}

#[test]
fn everything_survives_an_archive_that_tar_lists_and_unpacks() {
    let sandbox = Sandbox::new();
    let store = sandbox.mount("s");
    let (every_byte, size) = ((0..=255).collect::<Vec<u8>>(), Limit::ObjectSize.bytes());
    let mut transaction = Transaction::new();
    transaction.create_collection().set_compression(Some(Compression::Lz4));
    for name in [
        &b""[..],
        b".",
        b"..",
        b"../up",
        b"/root",
        b"@collection.json",
        &[0xff; 4096],
        &[0xff; 4095],
    ] {
        transaction.write(name, 0, name.to_vec());
    }
    transaction.write("huge", size - 3, "end").write("huge", 1 << 40, noise(5000));
    transaction.touch("hole").truncate("hole", 12_345).omap_set_header("hole", "");
    transaction.write(&every_byte, 0, noise(9 << 20)).omap_set_header(&every_byte, noise(100));
    transaction.attr_set(&every_byte, "", "").attr_set(&every_byte, &every_byte, noise(1 << 20));
    transaction.touch("map").omap_set("map", [7; 65_536], noise(5 << 20));
    (0..10_000u32).for_each(|key| _ = transaction.omap_set("map", key.to_be_bytes(), noise(9)));
    store.commit("..", &transaction).unwrap();
    store.commit(&"é".repeat(127), Transaction::new().create_collection()).unwrap();
    let expected = everything(&store);
    drop(store);

    sandbox.write("backup.tar", "an older backup");
    sandbox.ok("export s backup.tar");
    let tar = |mode| {
        Command::new("tar").args([mode, "backup.tar"]).current_dir(sandbox.path("")).output()
    };
    let [listed, unpacked] = ["-tf", "-xf"].map(|mode| tar(mode).unwrap());
    assert!([&listed, &unpacked].iter().all(|run| run.status.success() && run.stderr.is_empty()));
    let mut paths: Vec<_> = str::from_utf8(&listed.stdout).unwrap().lines().collect();
    paths.sort();
    assert!(paths.windows(2).all(|pair| pair[0] != pair[1]));
    assert_eq!(sandbox.read("bluestore/%2E./%2Froot/data-00000000000000"), b"/root");

    sandbox.mkfs("t");
    sandbox.feed("put t ../hole", "replaced");
    sandbox.feed("import t", sandbox.read("backup.tar"));
    assert!(everything(&sandbox.mount("t")) == expected);
    sandbox.ok("fsck t --deep");
}

/// An archive of a small and a large object, and a store `t` that has older versions of both.
fn backup_and_older_store() -> (Sandbox, Vec<u8>) {
    let sandbox = Sandbox::new();
    sandbox.mkfs("t");
    for (store, large) in [("s", 5 << 20), ("t", 10)] {
        let mut transaction = Transaction::new();
        transaction.create_collection().write("a", 0, store).attr_set("a", "from", store);
        transaction.write("b", 0, noise(large)).omap_set("b", "from", store);
        sandbox.mount(store).commit("c", &transaction).unwrap();
    }
    let archive = sandbox.ok("export s");
    assert!(archive[512..].starts_with(b"{\"format\":1}"), "nothing is shared");
    (sandbox, archive)
}

#[test]
fn an_archive_cut_anywhere_fails_and_leaves_no_half_object() {
    let (sandbox, archive) = backup_and_older_store();
    let [new, old] = ["s", "t"].map(|store| objects(&sandbox.mount(store), "c"));
    let boundaries = entries(&archive).into_iter().skip(1).map(|(at, _)| at);
    let within = [100, 520, 1 << 20, archive.len() - 1024, archive.len() - 512, archive.len() - 1];
    let mut cuts: Vec<_> = boundaries.chain(within).collect();
    cuts.sort();
    for cut in cuts {
        sandbox.write("cut.tar", &archive[..cut]);
        sandbox.fails("import t cut.tar", 1, "the archive is truncated");
        let now = objects(&sandbox.mount("t"), "c");
        assert_eq!(now.len(), 2, "at {cut}");
        assert!(now.iter().all(|object| old.contains(object) || new.contains(object)), "at {cut}");
    }
    sandbox.ok("fsck t --deep");
}

#[test]
fn a_damaged_archive_is_refused() {
    let (sandbox, archive) = backup_and_older_store();
    let entries = entries(&archive);
    let at = |path: &str| entries.iter().find(|entry| entry.1.contains(path)).unwrap().0;
    let flipped = |at: usize| [&archive[..at], &[archive[at] ^ 1], &archive[at + 1..]].concat();
    let without = |from, to| [&archive[..at(from)], &archive[at(to)..]].concat();
    let mut huge = tar::Header::new_ustar();
    huge.set_path("bluestore/c/a/omap-0").unwrap();
    huge.set_size(1 << 50);
    huge.set_cksum();

    for (damaged, words) in [
        (flipped(at("b/data") + 9999), "c/b fails its checksum"),
        (flipped(at("b/data") + 20), "bad header"),
        (without("b/omap", "b/@object"), "c/b fails its checksum"),
        (without("b/data", "@end"), "entries are missing"),
        ([&archive[..at("a/data")], huge.as_bytes()].concat(), "did not write"),
    ] {
        sandbox.write("bad.tar", damaged);
        sandbox.fails("import t bad.tar", 1, words);
        assert_eq!(sandbox.text("ls t c"), "a\nb\n");
        assert_eq!(sandbox.ok("get t c/b"), noise(10));
    }
    sandbox.write("two.tar", archive.repeat(2));
    sandbox.fails("import t two.tar", 1, "one archive at a time");
}

#[test]
fn a_damaged_compression_setting_is_an_error() {
    let sandbox = Sandbox::new();
    sandbox.ok("collection create s c --compression zstd");
    let mut archive = sandbox.ok("export s");
    let at = archive.windows(11).position(|bytes| bytes == b"compression").unwrap();
    archive[at] ^= 1;
    sandbox.write("damaged.tar", archive);
    sandbox.fails("import s damaged.tar", 1, "fails its checksum");
}

#[test]
fn clones_stay_shared_in_the_archive_and_after_it_unless_it_is_plain() {
    let sandbox = Sandbox::new();
    let store = sandbox.mount("s");
    let squeezable: Vec<u8> = noise(1 << 20).iter().flat_map(|&byte| [byte & 3; 2]).collect();
    let mut first = Transaction::new();
    first.create_collection().write("small", 0, noise(70_000)).clone_object("small", "small2");
    first
        .write("large", 0, noise(6 << 20))
        .clone_object("large", "large2")
        .write("large2", 5000, "patch");
    first.clone_range("large", 1 << 20, 1 << 20, "shifted", 8192).clone_range(
        "large",
        0,
        8192,
        "large",
        7 << 20,
    );
    store
        .commit("c", first.set_compression(Some(Compression::Zstd)).write("packed", 0, squeezable))
        .unwrap();
    let mut second = Transaction::new();
    for name in ["small", "large", "packed"] {
        second.clone_object_from("c", name, name).zero(name, 65_536, 8192);
    }
    store
        .commit(
            "a",
            Transaction::new().create_collection().set_compression(Some(Compression::Zstd)),
        )
        .unwrap();
    store.commit("a", &second).unwrap();
    let (expected, space) = (everything(&store), store.statfs().unwrap());
    drop(store);

    for (flag, format, most) in
        [("", 3, space.allocated + (1 << 18)), (" --plain", 1, space.stored + (1 << 18))]
    {
        let archive = sandbox.ok(format!("export s{flag}"));
        assert!(archive[512..].starts_with(format!("{{\"format\":{format}}}").as_bytes()));
        assert_eq!(archive.len() < 10 << 20, flag.is_empty());
        sandbox.ok("mkfs t --size 256M --journal-size 1M --force");
        sandbox.feed("import t", &archive);
        assert!(everything(&sandbox.mount("t")) == expected);
        assert!(sandbox.json("df t")["allocated"].as_u64().unwrap() <= most);
        sandbox.ok("fsck t --deep");
        sandbox.write("headless.tar", &archive[1024..]);
        sandbox.fails("import t headless.tar", 1, "its start is missing");
    }
}
