//! Clones and hard links get the archive's bytes, whoever else writes to the store.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::process::{Child, Output};

use rstest::rstest;

use crate::sandbox::{Sandbox, noise};
use crate::server::Server;

const SIZE: usize = (5 << 20) + 100;

#[derive(Clone, Copy)]
enum Archive {
    Backup,
    Ordinary,
}

/// Makes `a.tar`, in which `c/z` shares the data of `c/a`, and the large `c/m` lies between them.
fn make(sandbox: &Sandbox, archive: Archive) {
    sandbox.write("c/m", noise(20 << 20));
    sandbox.write_sparse("c/a", 7 << 20, 1 << 20, &noise(SIZE));
    match archive {
        Archive::Backup => {
            sandbox.mkfs("t");
            for line in ["put -r t c c", "clone t c/a c/z", "clone t c/a c/m"] {
                sandbox.ok(line);
            }
            // A backup has relatives together, the newest clone first.
            sandbox.ok("put t c/m c/m --offset 0");
            sandbox.ok("export t a.tar");
        }
        Archive::Ordinary => {
            fs::hard_link(sandbox.path("c/a"), sandbox.path("c/z")).unwrap();
            sandbox.tar("--sort=name -Scf a.tar c");
        }
    }
}

/// Pipes the archive in, and runs `meanwhile` when all of `c/a` has been read.
fn import_around(sandbox: &Sandbox, meanwhile: impl FnOnce(&mut Child)) -> Output {
    let (archive, mut import) =
        (sandbox.read("a.tar"), sandbox.command("import s").spawn().unwrap());
    let (start, rest) = archive.split_at(20 << 20);
    import.stdin.as_mut().unwrap().write_all(start).unwrap();
    meanwhile(&mut import);
    // A command that fails may not read all of it.
    drop(import.stdin.as_mut().unwrap().write_all(rest));
    import.wait_with_output().unwrap()
}

#[rstest]
#[case::relatives_appear_together(Archive::Backup, "")]
#[case::files_appear_one_by_one(Archive::Ordinary, "a\n")]
fn data_is_shared_again_on_a_served_store(#[case] archive: Archive, #[case] after_a_kill: &str) {
    let sandbox = Sandbox::new();
    make(&sandbox, archive);
    let _server = Server::start(&sandbox, "");
    let check = || {
        assert!(sandbox.ok("get s c/z") == sandbox.read("c/a"));
        let [original, clone] =
            ["a", "z"].map(|name| sandbox.ok(format!("attr ls s c/{name} --values")));
        assert_eq!(original, clone);
        assert!(sandbox.json("df s")["allocated"].as_u64() < Some(27 << 20));
        sandbox.ok("collection rm -r s c");
    };
    sandbox.ok("import s a.tar");
    check();
    assert!(import_around(&sandbox, |_| {}).status.success());
    check();

    import_around(&sandbox, |import| import.kill().unwrap());
    // This waits for the session to end.
    sandbox.ok("expand s --size 260M");
    assert_eq!(sandbox.text("ls s c"), after_a_kill);
    assert_eq!(sandbox.json("df s")["objects"], 1 + after_a_kill.lines().count());
}

#[test]
fn no_writer_can_reach_the_original_of_a_backups_clone() {
    let sandbox = Sandbox::new();
    make(&sandbox, Archive::Backup);
    let _server = Server::start(&sandbox, "");
    let output = import_around(&sandbox, |_| {
        sandbox.fails("stat s c/a", 1, "no such object");
        sandbox.feed("put s c/a", "CHANGED");
    });
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    assert!(["a", "z"].iter().all(|it| sandbox.ok(format!("get s c/{it}")) == sandbox.read("c/a")));
}

#[test]
fn from_a_pipe_a_changed_original_of_a_hard_link_is_an_error() {
    let sandbox = Sandbox::new();
    make(&sandbox, Archive::Ordinary);
    let _server = Server::start(&sandbox, "");
    for line in ["zero s c/a --offset 5M --length 9", "truncate s c/a 2M", "rm s c/a"] {
        let output = import_around(&sandbox, |_| drop(sandbox.ok(line)));
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.contains("another writer has changed c/a"),
            "{said}"
        );
        sandbox.fails("stat s c/z", 1, "no such object");
    }
}

#[test]
fn from_a_file_a_changed_original_does_no_harm() {
    let sandbox = Sandbox::new();
    sandbox.write("c/a", noise(SIZE));
    fs::hard_link(sandbox.path("c/a"), sandbox.path("c/z")).unwrap();
    // These have no collection. The errors fill a pipe, so the import waits until we read them.
    (0..1000).for_each(|nth| sandbox.write(&format!("strays/{nth:0200}"), ""));
    sandbox.tar("-cf a.tar c/a -C strays . -C .. c/z");
    let _server = Server::start(&sandbox, "");

    let archive = File::open(sandbox.path("a.tar")).unwrap();
    let mut import = sandbox.command("import s").stdin(archive).spawn().unwrap();
    import.stderr.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    sandbox.feed("put s c/a --offset 4M", "CHANGED");
    sandbox.fails("stat s c/z", 1, "no such object");
    let said = String::from_utf8(import.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("copied 2 files, but not the 1000"));
    assert!(sandbox.ok("get s c/z") == noise(SIZE));
    assert_eq!(sandbox.text("get s c/a --offset 4M --length 7"), "CHANGED");
}
