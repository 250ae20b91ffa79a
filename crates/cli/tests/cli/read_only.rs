//! `--read-only`, and `fsck --dry-run`.

use std::os::unix::fs::FileExt;

use crate::sandbox::Sandbox;

fn small_whole_store() -> Sandbox {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 16M");
    sandbox.feed("put s c/o", "data");
    sandbox
}

#[test]
fn a_file_that_cannot_be_written_can_be_read() {
    let sandbox = small_whole_store();
    sandbox.set_mode("s/block", 0o444);
    let run = |line| sandbox.command_unprivileged(line).output().unwrap();
    assert!(String::from_utf8(run("get s c/o").stderr).unwrap().contains("add --read-only"));
    assert_eq!(run("get s c/o --read-only").stdout, b"data");
}

#[test]
fn commands_that_read_work_and_those_that_write_fail() {
    let sandbox = small_whole_store();
    let before = sandbox.read("s/block");
    for line in ["ls s c", "df s", "export s", "fsck s --deep", "inspect free s"] {
        assert!(!sandbox.ok(format!("{line} --read-only")).is_empty());
    }
    for line in ["rm s c/o", "put s c/p -", "compact s", "expand s --size 32M", "fsck s --repair"] {
        sandbox.fails(format!("{line} --read-only"), 1, "mounted read-only");
    }
    sandbox.fails("db export s out -o read_only=true", 1, "mounted read-only");
    assert!(sandbox.read("s/block") == before);
}

#[test]
fn a_dry_run_says_what_would_be_repaired_and_changes_nothing() {
    let sandbox = small_whole_store();
    let block = std::fs::File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(b"harm", 0).unwrap();
    let before = sandbox.read("s/block");
    let output = sandbox.run("fsck s --repair --dry-run", &[]);
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(report.contains("(would be repaired)\ndamaged: "), "{report}");
    assert_eq!(output.status.code(), Some(1));
    assert!(sandbox.read("s/block") == before);
}
