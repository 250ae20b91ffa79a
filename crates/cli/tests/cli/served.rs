//! Commands on a store that another process serves.

use std::io::Write;
use std::net::TcpStream;
use std::process::Stdio;
use std::time::Duration;

use crate::nbd_client::{open_disk, write};
use crate::sandbox::{Sandbox, noise};
use crate::server::Server;

#[test]
fn commands_say_and_do_the_same_as_on_a_mount_of_their_own() {
    let [local, served] = [(); 2].map(|()| Sandbox::new());
    local.feed("put s disks/a", noise(1 << 20));
    let server = Server::start(&served, "");
    for sandbox in [&local, &served] {
        sandbox.write("large", noise(9 << 20));
        sandbox.write("tree/x", "x");
    }
    for line in [
        "put s c/large large",
        "put -r s c/tree tree",
        "put s c/large tree/x --offset 5",
        "clone s c/large d/copy",
        "cp s c/large e/copy",
        "cp s c/missing e/copy",
        "cp --read-only s c/large e/other",
        "put s e/copy",
        "get s e/copy",
        "mv s c/large d/copy",
        "mv s c/large d/moved",
        "attr set s d/copy k v",
        "attr ls s d/copy --values",
        "truncate s d/moved 10",
        "get s d/copy",
        "get s d/missing",
        "get -r s c out",
        "ls s",
        "ls -l s d",
        "ls s missing",
        "stat s d/copy --json",
        "scrub s",
        "compact s",
        "collection merge s e f",
        "collection merge s c c",
        "inspect extents s d/missing",
        "rm --read-only s d/moved",
        "rm s d/moved d/missing",
        "rm -r s c/tree",
        "collection rm s d",
        "collection create s a/b",
        "expand s --size 1M",
        "export s s/block",
        "export s backup.tar",
        "import s backup.tar",
        "get s/block d/moved",
    ] {
        let [alone, guest] = [&local, &served].map(|sandbox| sandbox.run(line, &[]));
        let said = |output: &std::process::Output| {
            (output.status.code(), String::from_utf8_lossy(&output.stderr).into_owned())
        };
        assert_eq!(said(&guest), said(&alone), "{line}");
        assert!(guest.stdout == alone.stdout, "{line}");
    }
    assert_eq!(served.json("df s")["stored"], local.json("df s")["stored"]);
    served.fails("fsck s", 1, "locked");
    served.fails("df s --metrics m.json", 2, "bluestore top");
    drop(server);
    assert_eq!(served.run("get s d/moved", &[]).stdout.len(), 10);
    served.ok("fsck s --deep");
}

#[test]
fn inspect_shows_the_same_through_a_server() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/o", noise(1 << 20));
    let inspect =
        || ["label s", "extents s c/o"].map(|line| sandbox.text(format!("inspect {line}")));
    let alone = inspect();
    let _server = Server::start(&sandbox, "");
    assert_eq!(inspect(), alone);
    let (map, space) = (sandbox.json("inspect free s"), sandbox.json("df s"));
    assert_eq!(map["free"], space["free"]);
}

#[test]
fn commands_work_on_the_live_store_of_a_program_that_offers_it() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", "a");
    let store = std::sync::Arc::new(sandbox.mount("s"));
    let _server = bluestore_remote::Server::start(store.clone(), sandbox.path("s")).unwrap();
    store.commit("c", bluestore::Transaction::new().write("b", 0, noise(8192))).unwrap();

    assert_eq!(sandbox.text("ls s c"), "a\nb\n");
    assert_eq!(sandbox.json("scrub s")["verified"], 8193);
    assert!(sandbox.json("top s --count 1 --interval 0.01")["gauges"].is_object());
    sandbox.ok("export s backup.tar");
    sandbox.ok("rm s c/b");
    assert!(!store.exists("c", "b").unwrap());
    sandbox.ok("import s backup.tar");
    assert!(store.read("c", "b", 0, 8192).unwrap() == noise(8192));
    sandbox.fails("expand s --size 1G", 1, "cannot expand it");
}

#[test]
fn disks_come_and_go_by_name_and_outlast_an_expansion() {
    let sandbox = Sandbox::new();
    let _server = Server::start(&sandbox, " --sparse");
    let (mut a, size) = open_disk(&sandbox, "a").unwrap();
    assert_eq!((size, write(&mut a, &[0; 8192])), (1 << 20, 0));
    assert_eq!(sandbox.json("stat s disks/a")["stored"], (1 << 20) - 8192);

    assert!(open_disk(&sandbox, "b").is_none());
    sandbox.ok("clone s disks/a disks/b");
    sandbox.ok("truncate s disks/b 2M");
    let (mut b, size) = open_disk(&sandbox, "b").unwrap();
    assert_eq!((size, write(&mut b, b"b")), (2 << 20, 0));

    assert_eq!(sandbox.json("expand s --size 300M")["gained"], 44 << 20);
    assert_eq!(write(&mut a, b"a"), 0);
    assert_eq!(
        ["a", "b"].map(|name| sandbox.text(format!("get s disks/{name} --length 1"))),
        ["a", "b"]
    );

    sandbox.ok("rm s disks/b");
    assert_eq!(write(&mut b, b"b"), 5);
    assert_eq!(sandbox.text("ls s disks"), "a\n");
}

#[test]
fn the_disks_of_several_collections_have_their_full_names() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s other/a", "old");
    sandbox.feed("put s hidden/a", "old");
    sandbox.fails("serve s other other/a --unix nbd", 2, "one object, or else whole collections");
    sandbox.fails("serve s other missing --unix nbd", 1, "missing: no such collection");
    let _server = Server::start_on(&sandbox, "other --unix nbd");
    assert!(["a", "hidden/a", "other/b"].iter().all(|name| open_disk(&sandbox, name).is_none()));
    assert_eq!(open_disk(&sandbox, "disks/a").unwrap().1, 1 << 20);
    let (mut other, size) = open_disk(&sandbox, "other/a").unwrap();
    assert_eq!((size, write(&mut other, b"new")), (3, 0));
    assert_eq!(sandbox.text("get s other/a"), "new");
}

#[test]
fn top_and_prometheus_show_the_servers_figures() {
    let sandbox = Sandbox::new();
    sandbox.fails("top s", 1, "no process of yours serves");
    let mut server = Server::start(&sandbox, " --prometheus 0 --scrub-rate 0");
    let line = server.next_line();
    let address =
        line.strip_prefix("metrics at http://").unwrap().strip_suffix("/metrics").unwrap();
    assert!(address.starts_with("127.0.0.1:"));
    let ask = |request: &str| {
        let mut stream = TcpStream::connect(address).unwrap();
        // A hang becomes a failure.
        stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        stream.write_all(request.as_bytes()).unwrap();
        std::io::read_to_string(stream).unwrap()
    };
    let _idle = [(); 100].map(|()| TcpStream::connect(address).unwrap());
    assert!(ask("GET /other HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
    assert!(ask("\0\r\n\r\n").starts_with("HTTP/1.1 400"));
    sandbox.feed("put s disks/b", "b");
    let (mut disk, _) = open_disk(&sandbox, "b").unwrap();
    assert_eq!([write(&mut disk, b"x"), write(&mut disk, b"too long")], [0, 28]);
    let metrics = ask("GET /metrics HTTP/1.1\r\nHost: x\r\n\r\n");
    let of_nbd = ["nbd_writes_total 2", "nbd_bytes_written_total 1", "nbd_errors_total 1"];
    for line in ["objects 2", "health_status 0", "health_spill 0"].iter().chain(&of_nbd) {
        assert!(metrics.contains(&format!("\nbluestore_{line}\n")), "{line}");
    }
    sandbox.feed("put s disks/b", "c");

    assert!(sandbox.text("top s --count 1 --interval 0.01").contains("state_kv_queued_lat"));
    let report = sandbox.json("top s --count 1 --interval 0.01");
    assert_eq!(report["per_second"]["transactions"], 0.0);
    assert!(report["gauges"]["allocator_free_bytes"].as_u64() > Some(100 << 20));
}

#[test]
fn a_guest_that_dies_leaves_nothing_and_one_whose_server_dies_says_so() {
    let sandbox = Sandbox::new();
    let server = Server::start(&sandbox, "");
    let start_put = || {
        let mut put = sandbox.command("put s disks/a").spawn().unwrap();
        put.stdin.as_mut().unwrap().write_all(&noise(13 << 20)).unwrap();
        put
    };
    let mut put = start_put();
    assert_eq!(sandbox.json("df s")["objects"], 2);
    drop((put.kill(), put.wait()));
    // This waits for the session to end.
    sandbox.ok("expand s --size 260M");
    assert_eq!(sandbox.json("df s")["objects"], 1);

    let put = start_put();
    drop(server);
    let said = String::from_utf8(put.wait_with_output().unwrap().stderr).unwrap();
    assert!(said.contains("the process that served the store has ended"), "{said}");
    assert!(sandbox.run("get s disks/a", &[]).stdout == noise(1 << 20));
}

fn pipe(sandbox: &Sandbox, get: &str, put: &str) -> [Option<i32>; 2] {
    let mut get = sandbox.command(get).spawn().unwrap();
    let put = sandbox.command(put).stdin(Stdio::from(get.stdout.take().unwrap())).output().unwrap();
    [get.wait().unwrap().code(), put.status.code()]
}

#[rstest::rstest]
fn get_pipes_into_put_on_one_store_at_any_size(#[values(false, true)] is_served: bool) {
    let sandbox = Sandbox::new();
    let _server = is_served.then(|| Server::start(&sandbox, ""));
    for size in [0, 10, 4 << 20, 30 << 20] {
        sandbox.feed("put s c/a", noise(size));
        for target in ["d/b", "c/a"] {
            assert_eq!(pipe(&sandbox, "get s c/a", &format!("put s {target}")), [Some(0); 2]);
            assert!(sandbox.ok(format!("get s {target}")) == noise(size), "{size}");
        }
    }
}

#[test]
fn several_gets_in_turn_pipe_into_one_put() {
    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", noise(9 << 20));
    let mut put = sandbox.command("put s c/twice").spawn().unwrap();
    let input = std::os::fd::OwnedFd::from(put.stdin.take().unwrap());
    for _ in 0..2 {
        let get = sandbox.command("get s c/a").stdout(input.try_clone().unwrap()).status();
        assert!(get.unwrap().success());
    }
    drop(input);
    assert!(put.wait().unwrap().success());
    assert!(sandbox.ok("get s c/twice") == noise(9 << 20).repeat(2));
}

#[test]
fn scrub_lists_the_damage() {
    use std::os::unix::fs::FileExt;

    let sandbox = Sandbox::new();
    sandbox.feed("put s c/a", noise(30 << 20));
    let at = 25 << 20;
    let address =
        sandbox.mount("s").placements("c", "a", at..at + 1, 1).unwrap()[0].physical[0].start;
    let block = std::fs::File::options().write(true).open(sandbox.path("s/block")).unwrap();
    block.write_all_at(b"damage", address).and_then(|()| block.sync_all()).unwrap();

    let scrub = sandbox.run("scrub s", &[]);
    let expected =
        format!("damaged: c/a: bytes {at} to {}\nverified 30.00 MiB (31453184 bytes)\n", at + 4096);
    assert_eq!(
        (scrub.status.code(), String::from_utf8(scrub.stdout).unwrap()),
        (Some(1), expected)
    );
}
