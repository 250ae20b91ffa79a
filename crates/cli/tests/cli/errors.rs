//! Mistakes: the exit status, and a message that helps.

use crate::sandbox::Sandbox;

#[test]
fn bad_usage_exits_with_2() {
    let sandbox = Sandbox::new();
    for (line, words) in [
        ("get s nameless", "COLLECTION/NAME"),
        ("put s c/", "needs a name"),
        ("rm s /o", "collection's name"),
        ("mkfs t --size 1X", "4KiB"),
        ("mkfs t --size 1G --allocation-unit 5k", "32k or 64k"),
        ("mkfs t --size 9000000T", "any file"),
        ("mkfs t --size 1G --device d", "cannot be used with"),
        ("truncate s c/o +1M", "size itself"),
        ("df s -o cache=1G", "cache_size"),
        ("df s -o buffered=maybe", "true or false"),
        ("collection create s a/b", "slash"),
        ("collection merge s c c", "the same collection"),
        ("mkfs t --size 1G --commit rocksdb --journal-size 1M", "only journal commit"),
        ("import backup.tar s", "comes last"),
        ("export s backup.tar.gz", "does not compress"),
    ] {
        sandbox.fails(line, 2, words);
    }
    assert!(!sandbox.path("t").exists());
}

#[test]
fn failures_exit_with_1_and_make_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("file", "data");
    for (line, words) in [
        ("df nowhere", "bluestore mkfs STORE"),
        ("mkfs file --size 8M", "--device"),
        ("ls s c", "no such collection"),
        ("put s c/o missing", "No such file"),
        ("put s c/o s", "put -r"),
        ("put -r s c file", "leave out -r"),
        ("put s c/o file --offset 16T", "over the limit"),
        (&format!("put s c/{} file", "n".repeat(4097)), "over the limit"),
        ("import s file", "not a tar archive"),
    ] {
        sandbox.fails(line, 1, words);
    }
    assert_eq!(sandbox.text("ls s"), "");
}

#[test]
fn a_store_in_use_is_refused() {
    let sandbox = Sandbox::new();
    let _mounted = sandbox.mount("s");
    sandbox.fails("df s", 1, "locked");
    sandbox.fails("mkfs s --size 8M --force", 1, "locked");
}

#[test]
fn a_command_waits_for_one_that_is_ending() {
    let sandbox = Sandbox::new();
    // A mkfs that has just been killed holds the folder until its last write has ended.
    for (held, line) in [("s/block", "df s"), ("s", "mkfs s --size 8M --force")] {
        let held = std::fs::File::open(sandbox.path(held)).unwrap();
        held.lock().unwrap();
        let waiting = sandbox.command(line).spawn().unwrap();
        std::thread::sleep(std::time::Duration::from_millis(200));
        held.unlock().unwrap();
        assert!(waiting.wait_with_output().unwrap().status.success(), "{line}");
    }
}

#[test]
fn an_output_that_takes_no_writes_is_a_failure() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    sandbox.write("out", "");
    for line in ["get s c/o", "export s", "ls s c", "df s"] {
        let read_only = std::fs::File::open(sandbox.path("out")).unwrap();
        let output = sandbox.command(line).stdout(read_only).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{line}");
        assert!(output.stderr.starts_with(b"error: cannot write"), "{line}");
    }
}

#[test]
fn completions_know_the_commands() {
    for shell in ["bash", "zsh", "fish"] {
        assert!(Sandbox::empty().text(format!("completions {shell}")).contains("set-header"));
    }
}

#[test]
fn slips_that_would_make_an_odd_name_are_refused() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    sandbox.fails("get -r s c -", 2, "-r needs a folder");
    sandbox.fails("put -r s c -", 2, "-r needs a folder");
    sandbox.fails("zero s c/ --offset 0 --length 1", 2, "needs a name after the slash");
}

#[test]
fn a_refused_size_says_that_its_unit_is_decimal() {
    let sandbox = Sandbox::new();
    let kb = "KB is 1,000 bytes, so 4KB is 4,000; for units of 1,024, write 4K or 4KiB";
    for (line, code, words) in [
        ("mkfs t --size 1GB --allocation-unit 4KB", 2, kb),
        ("bench s -w rand-4k --size 4KB", 2, kb),
        ("mkfs t --size 1G --allocation-unit 4k --journal-size 1mb", 2, "MB is 1,000,000 bytes"),
        ("mkfs t --size 64KB", 1, "write 64K or 64KiB"),
        ("expand s --size 256MB", 2, "write 256M or 256MiB"),
    ] {
        sandbox.fails(line, code, words);
    }
    sandbox.feed("put s c/disk", [1; 4096]);
    sandbox.fails("serve s c/disk --unix socket --size 4KB", 1, kb);
    assert!(!sandbox.fails("mkfs t --size 1GB --allocation-unit 5KiB", 2, "64k").contains("hint"));
}

#[test]
fn named_values_are_taken_in_any_case() {
    let sandbox = Sandbox::empty();
    sandbox.ok("mkfs s --size 8M --commit RocksDB --compression LZ4");
    sandbox.ok("collection create s c --compression Zstd");
    assert_eq!(sandbox.json("inspect label s")["commit"], "rocksdb");
    assert_eq!(sandbox.json("collection stat s c")["compression"], "zstd");
    assert_eq!(sandbox.json("bench s -w CREATE-4K --ops 1 --seconds 5S")["workload"], "create-4k");
    assert_eq!(sandbox.text("completions BASH"), sandbox.text("completions bash"));
    sandbox.ok("df s --metrics M.PROM");
    assert!(sandbox.read("M.PROM").starts_with(b"# "));
}

#[test]
fn a_size_too_small_for_mkfs_is_not_taken_for_damage() {
    let message = Sandbox::empty().fails("mkfs s --size 64k", 1, "cannot make s");
    assert!(!message.contains("salvage"), "{message}");
}
