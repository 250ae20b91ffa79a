//! Modes, times, zeros, and archives that tar made.

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, symlink};
use std::time::{Duration, SystemTime};

use rstest::rstest;

use crate::sandbox::{Sandbox, noise};

fn set_time(sandbox: &Sandbox, name: &str, time: SystemTime) {
    File::open(sandbox.path(name)).unwrap().set_modified(time).unwrap();
}

fn mode_and_time(sandbox: &Sandbox, name: &str) -> (u32, i64, i64) {
    let file = sandbox.path(name).metadata().unwrap();
    (file.mode() & 0o7777, file.mtime(), file.mtime_nsec())
}

#[test]
fn a_tree_keeps_its_modes_and_times_but_nothing_runs_as_another_user() {
    let (sandbox, epoch) = (Sandbox::new(), SystemTime::UNIX_EPOCH);
    let files = [
        ("small", 1, 0o4755, epoch + Duration::new(1000, 5)),
        ("large", 5 << 20, 0o400, epoch - Duration::new(1, 1)),
    ];
    for (name, size, mode, time) in files {
        sandbox.write(&format!("in/{name}"), noise(size));
        set_time(&sandbox, &format!("in/{name}"), time);
        sandbox.set_mode(&format!("in/{name}"), mode);
    }
    sandbox.write("out/small", "an older file");
    sandbox.ok("put -r s c in");
    sandbox.ok("get -r s c out");
    assert_eq!(mode_and_time(&sandbox, "out/small"), (0o755, 1000, 5));
    assert_eq!(mode_and_time(&sandbox, "out/large"), (0o400, -2, 999_999_999));
    assert_eq!(sandbox.text("attr get s c/small file.mode"), "4755");
}

#[rstest]
fn an_ordinary_tar_comes_in_as_its_tree_would(#[values("gnu", "pax")] format: &str) {
    let (sandbox, long) = (Sandbox::new(), "n".repeat(200));
    sandbox.write(&format!("in/sub/{long}"), "long");
    sandbox.write("in/large", noise(5 << 20));
    sandbox.set_mode("in/large", 0o640);
    set_time(&sandbox, "in/large", SystemTime::UNIX_EPOCH + Duration::from_secs(77));
    fs::hard_link(sandbox.path("in/large"), sandbox.path("in/link")).unwrap();
    symlink("large", sandbox.path("in/symlink")).unwrap();
    sandbox.tar(&format!("--format={format} --sort=name -cf a.tar ./in"));

    sandbox.ok("import s a.tar");
    assert_eq!(sandbox.text("ls s in"), format!("large\nlink\nsub/{long}\nsymlink\n"));
    assert!(sandbox.json("df s")["allocated"].as_u64() < Some(6 << 20));
    sandbox.ok("get -r s in out");
    assert_eq!(mode_and_time(&sandbox, "out/link"), (0o640, 77, 0));
    assert!(["out/link", "out/symlink"].iter().all(|it| sandbox.read(it) == noise(5 << 20)));

    sandbox.write("cut.tar", &sandbox.read("a.tar")[..3 << 20]);
    sandbox.fails("import s cut.tar --into c/cut", 1, "the archive is truncated");
    assert_eq!(sandbox.text("ls s c"), "");
}

#[test]
fn a_tars_file_that_cannot_come_in_is_named_and_the_others_do() {
    let sandbox = Sandbox::new();
    sandbox.write("top", "top");
    sandbox.write("in/plain", "plain");
    sandbox.write_sparse("in/sparse", 20 << 20, 9 << 20, &noise(2 << 20));
    sandbox.tar("--format=gnu -Scf gnu.tar top in");
    sandbox.fails("import s gnu.tar", 1, "top: it is in no folder");
    assert_eq!(sandbox.json("stat s in/sparse")["stored"], 2 << 20);
    sandbox.ok("import s gnu.tar --into c/all");
    assert!(sandbox.ok("get s c/all/in/sparse") == sandbox.read("in/sparse"));

    let (mut links, mut link) = (tar::Builder::new(Vec::new()), tar::Header::new_gnu());
    link.set_size(3);
    links.append_data(&mut link, "in/first", &b"new"[..]).unwrap();
    link.set_entry_type(tar::EntryType::Link);
    link.set_size(0);
    for (name, original) in [(&*"n".repeat(5000), "first"), ("short", "first"), ("old", "plain")] {
        links.append_link(&mut link, format!("in/{name}"), format!("in/{original}")).unwrap();
    }
    sandbox.write("links.tar", links.into_inner().unwrap());
    let said = sandbox.fails("import s links.tar", 1, "over the limit");
    assert!(said.contains("a link to in/plain, which has not come from this archive"), "{said}");
    assert_eq!(sandbox.text("get s in/short"), "new");

    let mut endless_name = tar::Header::new_gnu();
    endless_name.set_entry_type(tar::EntryType::GNULongName);
    endless_name.set_size(1 << 40);
    endless_name.set_cksum();
    sandbox.write("bad.tar", [&endless_name.as_bytes()[..], &noise(3 << 20)].concat());
    sandbox.fails("import s bad.tar", 1, "overlong header");
}

#[rstest]
#[case::whole("put s c/o --sparse", 0)]
#[case::at_an_offset("put s c/o --sparse --offset 4096", 4096)]
fn piped_zeros_become_holes_if_asked(#[case] line: &str, #[case] offset: usize) {
    let sandbox = Sandbox::new();
    let image = [vec![0; 5 << 20], noise(5000), vec![0; (9 << 20) - 5000]].concat();
    sandbox.feed(line, &image);
    assert_eq!(sandbox.json("stat s c/o")["stored"], 8192);
    assert!(sandbox.ok("get s c/o")[offset..] == image);
    sandbox.feed("put s c/o", &image);
    assert_eq!(sandbox.json("stat s c/o")["stored"], 14 << 20);
}

#[test]
fn rm_takes_several_objects_or_a_prefix_and_none_if_one_is_missing() {
    let sandbox = Sandbox::new();
    for name in ["c/a", "c/a/x", "c/a/y/z", "c/ab", "c/b", "d/a"] {
        sandbox.feed(format!("put s {name}"), name);
    }
    sandbox.fails("rm s c/b c/missing", 1, "c/missing: no such object");
    sandbox.fails("rm s c/b d/missing", 1, "d/missing: no such object");
    sandbox.fails("rm -r s c/a c/b", 1, "no object's name starts with b/");
    sandbox.ok("rm s c/b d/a c/b");
    sandbox.ok("rm -r s c/a");
    assert_eq!([sandbox.text("ls s c"), sandbox.text("ls s d")], ["a\nab\n", ""]);
}
