use std::fs;
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::net::{UnixDatagram, UnixListener, UnixStream};

use bluestore_nbd::{Disk, Error, Server};

use crate::client::*;
use crate::rig::Rig;

#[test]
fn a_stale_socket_is_replaced_by_a_private_one_that_is_removed_at_the_end() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s");
    drop(UnixListener::bind(&path).unwrap());
    let server = Server::unix(&path).unwrap();
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    UnixStream::connect(&path).unwrap();
    drop(server);
    assert!(!path.exists());
}

#[test]
fn nothing_but_a_stale_socket_is_replaced() {
    let folder = tempfile::tempdir().unwrap();
    let at = |name| folder.path().join(name);
    fs::write(at("file"), "precious").unwrap();
    fs::create_dir(at("folder")).unwrap();
    drop(UnixListener::bind(at("stale")).unwrap());
    symlink(at("stale"), at("link")).unwrap();
    for name in ["file", "folder", "link"] {
        assert!(matches!(Server::unix(at(name)), Err(Error::NotASocket(_))), "{name}");
    }
    assert_eq!(fs::read(at("file")).unwrap(), b"precious");

    let _live = (Server::unix(at("live")).unwrap(), UnixDatagram::bind(at("datagrams")).unwrap());
    assert!(matches!(Server::unix(at("live")), Err(Error::SocketInUse(_))));
    assert!(matches!(Server::unix(at("datagrams")), Err(Error::Listen { .. })));
    UnixStream::connect(at("live")).unwrap();
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 6);
}

#[test]
fn a_server_leaves_its_successors_socket_alone() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s");
    let old = Server::unix(&path).unwrap();
    old.shutdown_handle().shut_down();
    let _new = Server::unix(&path).unwrap();
    drop(old);
    UnixStream::connect(&path).unwrap();
}

#[test]
fn of_servers_that_race_for_a_stale_socket_one_wins() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s");
    drop(UnixListener::bind(&path).unwrap());
    let servers = std::thread::scope(|scope| {
        [(); 4].map(|()| scope.spawn(|| Server::unix(&path))).map(|racer| racer.join().unwrap())
    });
    assert_eq!(servers.iter().flatten().count(), 1);
}

#[test]
fn tcp_serves_and_its_port_is_not_shared() {
    let rig = Rig::new();
    let disk = Disk::open(&rig.store, "vms", "a").unwrap();
    let server = Server::tcp(([127, 0, 0, 1], 0).into()).unwrap();
    let address = server.tcp_address().unwrap();
    assert!(matches!(Server::tcp(address), Err(Error::Listen { .. })));
    let served = rig.serve_on(server, &disk, |shutdown| {
        let mut client = Client::new(TcpStream::connect(address).unwrap()).open(Replies::Simple);
        assert_eq!(client.call(write(1, b"tcp")), DONE);
        assert_eq!(client.read(0, 4).unwrap(), b"\0tcp");
        shutdown.shut_down();
        assert!(client.is_closed());
    });
    served.unwrap();
}

#[test]
fn a_shutdown_before_serving_is_not_lost() {
    let rig = Rig::new();
    let server = Server::tcp(([127, 0, 0, 1], 0).into()).unwrap();
    server.shutdown_handle().shut_down();
    server.serve(&Disk::open(&rig.store, "vms", "a").unwrap(), &rig.options).unwrap();
}
