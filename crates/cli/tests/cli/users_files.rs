//! A mistake or a failure destroys no file of the user's.

use std::fs::{self, File, Permissions};
use std::io::Read;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};

use crate::sandbox::Sandbox;

fn names(sandbox: &Sandbox) -> Vec<String> {
    let entries = fs::read_dir(sandbox.path(".")).unwrap();
    let mut names: Vec<_> =
        entries.map(|e| e.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[test]
fn a_failed_get_or_export_keeps_the_old_file_and_leaves_no_new_one() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", [7; 4096]);
    let address = sandbox.mount("s").placements("c", "o", 0..1, 1).unwrap()[0].physical[0].start;
    let block = File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(b"harm", address).unwrap();

    sandbox.write("old", "precious");
    for line in ["get s c/o old", "get s c/o new", "export s old", "export s new"] {
        sandbox.fails(line, 1, "bad checksum");
    }
    assert_eq!(sandbox.read("old"), b"precious");
    assert_eq!(names(&sandbox), ["old", "s"]);
    sandbox.fails("fsck s --deep", 1, "--repair cannot fix 1 problem");
}

#[test]
fn a_replaced_file_keeps_its_mode_and_the_links_to_it() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "new");
    sandbox.write("folder/file", "a longer old one");
    fs::set_permissions(sandbox.path("folder/file"), Permissions::from_mode(0o662)).unwrap();
    symlink("folder/file", sandbox.path("link")).unwrap();
    sandbox.ok("get s c/o link");
    assert_eq!(sandbox.read("folder/file"), b"new");
    assert_eq!(sandbox.path("folder/file").metadata().unwrap().permissions().mode() & 0o777, 0o662);
    assert_eq!(sandbox.text("get s c/o /dev/stdout"), "new");
}

#[test]
fn a_named_file_that_is_also_standard_output_keeps_none_of_its_old_bytes() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o --offset 8k", "new");
    sandbox.write("out", [b'x'; 20_000]);
    let run = |line| {
        let stdout = File::options().append(true).open(sandbox.path("out")).unwrap();
        sandbox.command(line).stdout(stdout).output().unwrap().status.code()
    };
    assert_eq!(run("df s --metrics out"), Some(2));
    assert!(sandbox.read("out") == [b'x'; 20_000]);
    assert_eq!(run("get s c/o out"), Some(0));
    assert!(sandbox.read("out") == [&[0; 8192][..], b"new"].concat());
}

#[test]
fn measurements_replace_only_measurements() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "precious");
    sandbox.ok("put s c/o file");
    for flag in ["--metrics", "--trace"] {
        sandbox.fails(format!("put s c/o {flag} file"), 2, "a FILE of their own");
        sandbox.fails(format!("get s c/o new {flag} new"), 2, "a FILE of their own");
        assert_eq!([sandbox.read("file"), sandbox.read("new")], [b"precious"; 2]);
        sandbox.write("new", "");
        sandbox.fails(format!("get s c/o new {flag} new"), 2, "a FILE of their own");
        assert_eq!(sandbox.read("new"), b"precious");
        let stdout = File::create(sandbox.path("new")).unwrap();
        let export = sandbox.command(format!("export s {flag} new")).stdout(stdout).output();
        assert_eq!(export.unwrap().status.code(), Some(2));
        fs::remove_file(sandbox.path("new")).unwrap();
    }

    let flags = "--metrics m.json --metrics m.prom --trace t.json";
    sandbox.ok(format!("put s c/o file {flags}"));
    sandbox.ok(format!("put s c/o file {flags}"));
    let files = || ["m.json", "m.prom", "t.json"].map(|name| sandbox.read(name));
    let before = files();
    sandbox.fails(format!("ls nowhere {flags}"), 1, "no store at");
    assert!(files() == before);
}

#[test]
fn prometheus_text_is_replaced_with_or_without_help_lines() {
    let sandbox = Sandbox::new();
    for old in ["# TYPE bluestore_old counter\n", "# HELP bluestore_old Text.\n"] {
        sandbox.write("m.prom", old);
        sandbox.ok("df s --metrics m.prom");
        assert_ne!(sandbox.read("m.prom"), old.as_bytes());
    }
    sandbox.write("m.prom", "# HELP node_load1 Another program's.\n");
    sandbox.fails("df s --metrics m.prom", 2, "a FILE of their own");
}

#[test]
fn measurements_in_the_making_are_not_stored_with_their_folder() {
    let sandbox = Sandbox::new();
    sandbox.write("folder/file", "data");
    assert!(sandbox.run("put -r s c folder --metrics folder/m.json", &[]).status.success());
    assert_eq!(sandbox.text("ls s c"), "file\n");
}

#[test]
fn an_open_file_that_has_no_name_gets_the_output() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    let unnamed = tempfile::tempfile_in(sandbox.path(".")).unwrap();
    let mut get = sandbox.command("get s c/o /dev/stdin");
    assert!(get.stdin(unnamed.try_clone().unwrap()).status().unwrap().success());
    assert_eq!(std::io::read_to_string(unnamed).unwrap(), "data");
    assert_eq!(names(&sandbox), ["s"]);
}

#[test]
fn a_killed_command_leaves_no_unfinished_output() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", vec![1; 1 << 20]);
    let mut get = sandbox.command("get s c/o --trace t.json").spawn().unwrap();
    // The trace is begun before any data, and the full pipe keeps the command from ending.
    get.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    get.kill().and_then(|()| get.wait()).unwrap();
    assert_eq!(names(&sandbox), ["s"]);
}
