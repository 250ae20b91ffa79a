//! Symbolic links, named pipes and device nodes.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt, symlink};
use std::os::unix::net::UnixListener;

use bluestore::Transaction;
use nix::sys::stat::{Mode, SFlag, makedev, mknod};
use rstest::rstest;

use crate::contents::everything;
use crate::sandbox::Sandbox;
use crate::server::Server;

/// Whether this process may make one.
fn make_device(sandbox: &Sandbox, name: &str, kind: SFlag) -> bool {
    mknod(&sandbox.path(name), kind, Mode::S_IRUSR, makedev(240, 70_000)).is_ok()
}

/// All that is kept of each file in a folder.
fn listing(sandbox: &Sandbox, folder: &str) -> Vec<String> {
    let line = |entry: std::io::Result<fs::DirEntry>| {
        let (name, path) = entry.map(|it| (it.file_name(), it.path())).unwrap();
        let (file, target) = (path.symlink_metadata().unwrap(), path.read_link().ok());
        format!("{:?}", (name, target, file.mode(), file.rdev(), file.modified().unwrap()))
    };
    let mut lines: Vec<_> = sandbox.path(folder).read_dir().unwrap().map(line).collect();
    lines.sort();
    lines
}

/// A tar of members without content, each with a type, a path and a link.
fn tar_of(members: &[(u8, &str, &str)]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    for &(kind, path, link) in members {
        let mut header = tar::Header::new_ustar();
        header.set_entry_type(tar::EntryType::new(kind));
        header.set_size(0);
        header.set_mode(0o666);
        header.set_device_major(240).and(header.set_device_minor(3)).unwrap();
        header.set_link_name_literal(link).unwrap();
        archive.append_data(&mut header, path, &[][..]).unwrap();
    }
    archive.into_inner().unwrap()
}

#[test]
fn put_and_import_agree_and_all_comes_back_from_a_backup() {
    let sandbox = Sandbox::new();
    sandbox.write("in/file", "data");
    for (name, target) in [("loop", "."), ("dangling", &"/far".repeat(500)), ("link", "file")] {
        symlink(target, sandbox.path(&format!("in/{name}"))).unwrap();
    }
    fs::hard_link(sandbox.path("in/dangling"), sandbox.path("in/second")).unwrap();
    nix::unistd::mkfifo(&sandbox.path("in/pipe"), Mode::empty()).unwrap();
    sandbox.set_mode("in/pipe", 0o662);
    make_device(&sandbox, "in/char", SFlag::S_IFCHR);
    make_device(&sandbox, "in/block", SFlag::S_IFBLK);
    sandbox.tar("-H pax -cf a.tar in");

    ["t", "u"].into_iter().for_each(|store| sandbox.mkfs(store));
    for line in ["put -r s in in", "import t a.tar", "export t backup.tar", "import u backup.tar"] {
        sandbox.ok(line);
    }
    assert!(everything(&sandbox.mount("s")) == everything(&sandbox.mount("u")));
    // The second time, each replaces its like.
    for _ in 0..2 {
        sandbox.ok("get -r u in out");
        assert_eq!(listing(&sandbox, "out"), listing(&sandbox, "in"));
    }
}

#[rstest]
#[case(b'2', "type        symlink\ntarget      a\\x1bb\n")]
#[case(b'3', "type        char-device\ndevice      240,3\n")]
#[case(b'4', "type        block-device\ndevice      240,3\n")]
#[case(b'6', "type        fifo\n")]
fn stat_tells_what_it_is_and_get_does_not_make_it_an_empty_file(
    #[case] kind: u8,
    #[case] shown: &str,
) {
    let sandbox = Sandbox::new();
    sandbox.feed("import s", tar_of(&[(kind, "c/o", "a\x1bb")]));
    let text = sandbox.text("stat s c/o");
    assert!(text.ends_with(shown), "{text}");
    assert_eq!(sandbox.json("stat s c/o")["type"], shown.split_whitespace().nth(1).unwrap());
    sandbox.write("old", "precious");
    sandbox.fails("get s c/o old", 1, "`get -r` restores it");
    assert_eq!(sandbox.read("old"), b"precious");

    sandbox.feed("put s c/o --offset 0", "data");
    sandbox.ok("get -r s c out");
    assert_eq!(sandbox.read("out/o"), b"data");
}

#[test]
fn a_second_name_of_a_link_is_a_link_on_a_served_store_too() {
    let sandbox = Sandbox::new();
    let _server = Server::start(&sandbox, "");
    sandbox.feed("import s", tar_of(&[(b'2', "c/first", "target"), (b'1', "c/second", "c/first")]));
    assert_eq!(sandbox.json("stat s c/second")["target"], "target");
}

#[test]
fn nothing_is_written_through_a_restored_link() {
    let sandbox = Sandbox::new();
    sandbox.write("outside/victim", "precious");
    let before = listing(&sandbox, "outside");
    let members = [
        (b'2', "c/file", "../outside/victim"),
        (b'2', "c/folder", "../outside"),
        (b'2', "c/folder/link", "victim"),
        (b'6', "c/folder/pipe", ""),
        (b'0', "c/folder/victim", ""),
    ];
    sandbox.feed("import s", tar_of(&members));
    sandbox.fails("get -r s c out", 1, "copied 2 files, but not the 3 named above");
    sandbox.feed("put s c/file", "new");
    sandbox.fails("get -r s c out", 1, "a symbolic link named file is in the way");
    assert_eq!(listing(&sandbox, "outside"), before);
}

#[test]
fn a_link_that_leads_to_the_store_is_not_replaced() {
    let sandbox = Sandbox::new();
    fs::rename(sandbox.path("s/block"), sandbox.path("device")).unwrap();
    symlink("../device", sandbox.path("s/block")).unwrap();
    symlink("s", sandbox.path("alias")).unwrap();
    sandbox.feed("import s", tar_of(&[(b'2', "c/s/block", "x"), (b'2', "c/alias", "x")]));
    sandbox.fails("get -r alias c .", 1, "copied 0 files, but not the 2 named above");
    sandbox.ok("fsck alias");
}

#[test]
fn a_device_node_needs_the_right_to_make_it_and_is_closed_to_other_users() {
    let sandbox = Sandbox::new();
    sandbox.feed("import s", tar_of(&[(b'4', "c/disk", ""), (b'6', "c/pipe", "")]));
    let refused = sandbox.command_unprivileged("get -r s c out").output().unwrap();
    assert!(String::from_utf8_lossy(&refused.stderr).contains("cannot create disk"));
    assert_eq!((refused.status.code(), listing(&sandbox, "out").len()), (Some(1), 1));
    if make_device(&sandbox, "probe", SFlag::S_IFBLK) {
        sandbox.ok("get -r s c out");
        let node = sandbox.path("out/disk").metadata().unwrap();
        assert!(node.file_type().is_block_device());
        assert_eq!((node.rdev(), node.mode() & 0o7777), (makedev(240, 3), 0o600));
    }

    let mut change = Transaction::new();
    change.attr_set("disk", "file.device", format!("{},3", (1_u64 << 32) + 240));
    sandbox.mount("s").commit("c", &change).unwrap();
    sandbox.fails("get -r s c out", 1, "cannot create disk: Invalid argument");
}

#[test]
fn a_socket_is_left_out_as_by_tar() {
    let sandbox = Sandbox::new();
    sandbox.write("in/file", "data");
    UnixListener::bind(sandbox.path("in/socket")).unwrap();
    sandbox.fails("put -r s c in", 0, "skipped in/socket");
    assert_eq!(sandbox.text("ls s c"), "file\n");
}
