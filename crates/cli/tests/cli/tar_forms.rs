//! The dialects of tar, and backups that have been through it.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::{Duration, SystemTime};

use bluestore::Transaction;
use rstest::rstest;

use crate::contents::everything;
use crate::sandbox::{Sandbox, noise};

const END: [u8; 1024] = [0; 1024];

/// A header that states `size`, and `content`, whatever its length.
fn member(kind: u8, path: &str, size: usize, content: &[u8]) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.set_path(path).and_then(|()| header.set_link_name("c/first")).unwrap();
    header.set_size(size as u64);
    header.as_old_mut().linkflag = [kind];
    header.set_cksum();
    let mut member = [header.as_bytes(), content].concat();
    member.resize(member.len().next_multiple_of(512), 0);
    member
}

fn file(path: &str) -> Vec<u8> {
    member(b'0', path, 4, b"text")
}

fn pax(kind: u8, records: &[(&str, &str)]) -> Vec<u8> {
    let record = |(key, value): &(&str, &str)| {
        format!("{:09} {key}={value}\n", key.len() + value.len() + 12)
    };
    let records: String = records.iter().map(record).collect();
    member(kind, "pax", records.len(), records.as_bytes())
}

#[rstest]
fn a_sparse_file_keeps_its_holes(
    #[values("-H gnu", "-H pax --sparse-version=0.0", "-H pax --sparse-version=0.1", "-H pax")]
    format: &str,
) {
    let (sandbox, name) = (Sandbox::new(), format!("c/{}", "long".repeat(40)));
    sandbox.write("c/z", "after");
    sandbox.write_sparse("c/hole", 1 << 40, 0, &[]);
    sandbox.write_sparse(&name, 30 << 20, 20 << 20, &noise(5 << 20));
    let sparse = File::options().write(true).open(sandbox.path(&name)).unwrap();
    (0..100).for_each(|nth| sparse.write_all_at(&noise(4096), nth << 16).unwrap());
    sandbox.tar(&format!("{format} --sort=name -Scf a.tar c"));

    sandbox.ok("import s a.tar");
    assert_eq!(sandbox.text("ls s c"), format!("hole\n{}\nz\n", &name[2..]));
    assert!(sandbox.ok(format!("get s {name}")) == sandbox.read(&name));
    assert_eq!(sandbox.json(&format!("stat s {name}"))["stored"], (5 << 20) + 100 * 4096);
    assert_eq!(sandbox.json("stat s c/hole")["size"], 1_u64 << 40);
}

#[rstest]
#[case("-H pax", ["-2.750000000", "9000000000.000000005"])]
#[case("-H gnu", ["-2.000000000", "9000000000.000000000"])]
#[case("-H gnu --listed-incremental=list --label=monday", ["-2.000000000", "9000000000.000000000"])]
fn times_arrive_as_precisely_as_the_archive_has_them(
    #[case] format: &str,
    #[case] kept: [&str; 2],
) {
    let (sandbox, epoch) = (Sandbox::new(), SystemTime::UNIX_EPOCH);
    fs::create_dir_all(sandbox.path("c/empty")).unwrap();
    let times = [epoch - Duration::from_millis(1250), epoch + Duration::new(9_000_000_000, 5)];
    let names = ["c/early".to_owned(), format!("c/two\nlines{}", "-".repeat(100))];
    for (name, time) in names.iter().zip(times) {
        File::create(sandbox.path(name)).unwrap().set_modified(time).unwrap();
    }
    sandbox.tar(&format!("{format} -cf a.tar c"));
    sandbox.ok("import s a.tar");
    assert_eq!(names.map(|name| sandbox.text(format!("attr get s {name} file.mtime"))), kept);
}

#[test]
fn no_file_is_lost_behind_a_member_that_states_a_size() {
    let sandbox = Sandbox::new();
    for kind in *b"1234560" {
        let path = if kind == b'0' { "c/odd/" } else { "c/odd" };
        for content in [&[][..], &[b'x'; 1500]] {
            let odd = member(kind, path, 1500, content);
            let archive = [file("c/first"), odd.clone(), file("c/a"), file("c/b"), odd, END.into()];
            assert!(sandbox.run("import s", &archive.concat()).status.success());
            let names = if b"50".contains(&kind) { "a\nb\nfirst\n" } else { "a\nb\nfirst\nodd\n" };
            assert_eq!(sandbox.text("ls s c"), names, "{}", kind as char);
            sandbox.ok("collection rm -r s c");
        }
    }
}

#[test]
fn extension_headers_of_every_kind_and_length_are_followed() {
    let sandbox = Sandbox::new();
    let archive = [
        pax(b'g', &[("mtime", "5.5")]),
        pax(
            b'x',
            &[("SCHILY.xattr.user.a", &"\n".repeat(3 << 20)), ("size", "4"), ("path", "c/pax")],
        ),
        member(b'0', "c/wrong", 0, b"text"),
        member(b'A', "c/acl", 3, b"acl"),
        pax(b'X', &[("mtime", "6")]),
        member(b'7', "c/solaris", 4, b"text"),
        member(b'Q', "c/unknown", 4, b"text"),
        END.into(),
        b"a signature".into(),
    ];
    sandbox.feed("import s", archive.concat());
    assert_eq!(sandbox.text("ls s c"), "pax\nsolaris\nunknown\n");
    for (name, time) in [("pax", "5.5"), ("solaris", "6.0"), ("unknown", "5.5")] {
        assert_eq!(sandbox.text(format!("get s c/{name}")), "text");
        assert!(sandbox.text(format!("attr get s c/{name} file.mtime")).starts_with(time));
    }
}

#[test]
fn a_device_has_the_numbers_of_its_pax_header() {
    let sandbox = Sandbox::new();
    let numbers = pax(b'x', &[("SCHILY.devmajor", "300000"), ("SCHILY.devminor", "400000")]);
    sandbox.feed("import s", [numbers, member(b'3', "c/node", 0, b""), END.into()].concat());
    assert_eq!(sandbox.text("attr get s c/node file.device"), "300000,400000");
}

#[test]
fn what_cannot_be_read_is_an_error_and_no_object() {
    let sandbox = Sandbox::new();
    let sparse = |map| pax(b'x', &[("GNU.sparse.size", "100"), ("GNU.sparse.map", map)]);
    for (before, words) in [
        (sparse("9,2,0,2"), "out of order"),
        (sparse("99,4"), "out of order"),
        (sparse("0,3"), "does not fit its data"),
        (sparse("0,four"), "bad map"),
        (pax(b'x', &[("GNU.sparse.major", "1")]), "bad map"),
        (pax(b'x', &[("GNU.sparse.major", "2")]), "unknown way"),
        (pax(b'x', &[("size", &u64::MAX.to_string())]), "bad header"),
        (member(b'x', "pax", 9, b"99 path=\n"), "bad pax header"),
        (vec![0; 512], "more follows"),
        (vec![0; 4096], "more follows"),
    ] {
        sandbox.write("bad.tar", [file("c/first"), before, file("c/bad"), END.into()].concat());
        sandbox.fails("import s bad.tar", 1, words);
        assert_eq!(sandbox.text("ls s c"), "first\n");
    }
}

#[test]
fn a_repacked_backup_is_refused_and_its_folder_restores_it() {
    let sandbox = Sandbox::new();
    sandbox.mkfs("t");
    let mut transaction = Transaction::new();
    // The folders of these names sort in another order.
    transaction.create_collection().write("a", 4096, noise(5 << 20)).clone_object("a", "~clone");
    transaction.write("~clone", 1 << 20, "x").attr_set("a", "k", "v").omap_set_header("a", "h");
    transaction.omap_set("a", "k", "v").touch("plain").omap_set("plain", "k", "v");
    sandbox.mount("s").commit("c", &transaction).unwrap();
    sandbox.ok("clone s c/a ~other/a");
    sandbox.ok("export s backup.tar");
    sandbox.tar("-xf backup.tar");

    for what in
        ["bluestore", "./bluestore", "-C bluestore .", "bluestore/@archive.json bluestore/c"]
    {
        sandbox.tar(&format!("--sort=name -cf again.tar {what}"));
        sandbox.fails("import t again.tar", 1, "give `import` the folder that has @archive.json");
    }
    sandbox.ok("import t bluestore");
    assert!(everything(&sandbox.mount("t")) == everything(&sandbox.mount("s")));

    fs::remove_file(sandbox.path("bluestore/c/plain/omap-0")).unwrap();
    sandbox.fails("import t bluestore", 1, "c/plain fails its checksum");
    fs::remove_dir_all(sandbox.path("bluestore/c/plain")).unwrap();
    fs::remove_file(sandbox.path(&format!("bluestore/@changed/{:020}-a/changes-0", 1))).unwrap();
    sandbox.fails("import t bluestore", 1, "c/a fails its checksum");
}
