//! Arguments that would make a command write something other than what the user meant.

use std::fs::File;
use std::io::{BufRead, BufReader};
use std::process::Stdio;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::sandbox::Sandbox;

#[test]
fn an_output_is_not_named_for_a_format_that_it_does_not_have() {
    let sandbox = Sandbox::new();
    for (command, name, words) in [
        ("export s", "X.TAR.GZ", "does not compress"),
        ("export s", "x.tzst", "does not compress"),
        ("export s", "x.tar.gpg", "does not encrypt"),
        ("export s", "x.zip", "would hold a plain tar archive"),
        ("export s", "x.7Z", "would hold a plain tar archive"),
        ("inspect free s --svg", "x.png", "would hold SVG"),
        ("df s --trace", "x.json.gz", "does not compress"),
        ("df s --metrics", "x.zip", "would hold JSON"),
    ] {
        sandbox.fails(format!("{command} {name}"), 2, words);
        assert!(!sandbox.path(name).exists());
    }
    for name in ["X.TAR", "backup", "zip", "backup.monday"] {
        sandbox.ok(format!("export s {name}"));
        assert!(sandbox.read(name).starts_with(b"bluestore/"));
    }
}

#[test]
fn a_put_whose_file_is_forgotten_stores_nothing() {
    let sandbox = Sandbox::new();
    sandbox.write("photo", "data");
    for path in ["./photo", "./missing", "../photo", "~/photo"] {
        sandbox.fails(format!("put s {path}"), 2, "looks like a file");
    }
    assert_eq!(sandbox.text("ls s"), "");

    sandbox.write("photos/cat", "data");
    sandbox.ok("put s photos/cat photos/cat");
    for line in ["put s ./photo", "put s photos/cat"] {
        let output = sandbox.command(line).stdin(Stdio::null()).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{line}");
    }
    assert_eq!(sandbox.text("get s photos/cat"), "data");
}

#[test]
fn objects_can_still_be_named_after_paths() {
    let sandbox = Sandbox::new();
    sandbox.write("photo", "data");
    sandbox.write("empty", "");
    sandbox.ok("put s ./named photo");
    sandbox.feed("put s ./piped", "data");
    sandbox.ok("put s ./empty");
    sandbox.ok("put s ./meant -");
    let empty = File::open(sandbox.path("empty")).unwrap();
    assert!(sandbox.command("put s ./redirected").stdin(empty).status().unwrap().success());
    sandbox.ok("put s c/empty");
    sandbox.ok("mv s c/empty ./moved");
    assert_eq!(sandbox.text("ls s ."), "empty\nmeant\nmoved\nnamed\npiped\nredirected\n");
    assert_eq!(sandbox.text("get s ./piped"), "data");
}

#[test]
fn mv_and_clone_do_not_take_a_path_for_a_new_collection() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", "data");
    sandbox.fails("mv s c/o ./photo", 2, "looks like a path");
    sandbox.fails("clone s c/o ../photo", 2, "looks like a path");
    assert_eq!([sandbox.text("ls s"), sandbox.text("ls s c")], ["c\n", "o\n"]);
}

#[test]
fn serve_says_that_a_path_names_a_new_object() {
    let sandbox = Sandbox::new();
    let mut server = sandbox.command("serve s ./disk.img --size 1M --unix socket").spawn().unwrap();
    let mut lines = BufReader::new(server.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(lines.next().unwrap().starts_with("serving ./disk.img"));
    kill(Pid::from_raw(server.id() as i32), Signal::SIGTERM).unwrap();
    let rest: Vec<_> = lines.collect();
    assert!(server.wait().unwrap().success());
    assert_eq!(rest, ["warning: ./disk.img is a new object in the store, not a file"]);
}

#[test]
fn a_pipe_that_brings_nothing_destroys_nothing_unless_forced() {
    let sandbox = Sandbox::new();
    sandbox.write("empty", "");
    sandbox.ok("put s c/blank");
    sandbox.ok("put s c/blank");
    sandbox.ok("omap set s c/blank key value");
    sandbox.feed("put s c/o", "precious");
    for line in ["put s c/o", "put s c/o -", "put s c/o /dev/stdin", "put s c/blank"] {
        sandbox.fails(line, 1, "--force empties it");
    }
    let without_input = sandbox.command("put s c/o").stdin(Stdio::null()).output().unwrap();
    assert_eq!(without_input.status.code(), Some(1));
    sandbox.ok("put s c/o --offset 1");
    assert_eq!(sandbox.text("get s c/o"), "precious");

    for line in ["put s c/o --force", "put s c/o empty", "put s c/o /dev/null"] {
        sandbox.feed("put s c/o", "precious");
        sandbox.ok(line);
        assert_eq!(sandbox.text("get s c/o"), "", "{line}");
    }
    for (table, key) in [("attr set", " k"), ("omap set", " k"), ("omap set-header", "")] {
        let (set, get) = (format!("{table} s c/o{key}"), table.replace("set", "get"));
        sandbox.ok(&set);
        sandbox.feed(&set, "precious");
        sandbox.fails(&set, 1, "the value is left as it is");
        assert_eq!(sandbox.text(format!("{get} s c/o{key}")), "precious");
        sandbox.ok(set + " ");
        assert_eq!(sandbox.text(format!("{get} s c/o{key}")), "");
    }
}
