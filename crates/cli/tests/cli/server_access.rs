//! Who gets at a store through its server, and who can get in the way.

use std::fs;
use std::io::Read;
use std::net::TcpStream;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use rustix::thread::{Uid, set_thread_uid};
use socket2::{Domain, SockAddr, Socket, Type};

use crate::sandbox::Sandbox;
use crate::server::Server;

const OTHER_USER: u32 = 65534;

/// A sandbox, if we are root, who alone can be another user.
fn sandbox_of_root() -> Option<Sandbox> {
    let sandbox = Some(Sandbox::new()).filter(Sandbox::belongs_to_root);
    if sandbox.is_none() {
        eprintln!("skipped: only root can be another user");
    }
    sandbox
}

fn as_user<T: Send>(user: u32, work: impl FnOnce() -> T + Send) -> T {
    let work = || {
        // The raw call changes only this thread.
        set_thread_uid(Uid::from_raw(user)).unwrap();
        work()
    };
    std::thread::scope(|scope| scope.spawn(work).join().unwrap())
}

fn is_greeted(mut stream: impl Read) -> bool {
    stream.read(&mut [0]).is_ok_and(|count| count > 0)
}

/// How the name of the socket for commands starts.
fn name_prefix(sandbox: &Sandbox) -> String {
    let block = sandbox.path("s/block").metadata().unwrap();
    format!("bluestore/{}/file-{}-{}/", block.uid(), block.dev(), block.ino())
}

fn socket_name(sandbox: &Sandbox) -> String {
    let (list, prefix) = (fs::read("/proc/net/unix").unwrap(), name_prefix(sandbox));
    let list = String::from_utf8_lossy(&list);
    list.split(['@', '\n']).find(|name| name.starts_with(&prefix)).unwrap().to_owned()
}

fn connect(name: &str) -> UnixStream {
    UnixStream::connect_addr(&SocketAddr::from_abstract_name(name).unwrap()).unwrap()
}

#[test]
fn another_user_is_not_let_in_by_the_sockets_name() {
    let Some(sandbox) = sandbox_of_root() else { return };
    let (_server, name) = (Server::start(&sandbox, ""), socket_name(&sandbox));
    let is_greeted_as = |user| as_user(user, || is_greeted(connect(&name)));
    assert_eq!([0, OTHER_USER].map(is_greeted_as), [true, false]);
}

#[test]
fn another_users_sockets_hold_up_neither_commands_nor_a_server() {
    let Some(sandbox) = sandbox_of_root() else { return };
    let former = (Server::start(&sandbox, ""), socket_name(&sandbox)).1;
    let listen = |name: &str, backlog| {
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
        socket.bind(&SockAddr::unix(format!("\0{name}")).unwrap()).unwrap();
        socket.listen(backlog).map(|()| socket).unwrap()
    };
    let similar = name_prefix(&sandbox) + "0";
    // One has a full backlog, and one takes connections and says nothing.
    let _taken =
        as_user(OTHER_USER, || (listen(&former, 0), connect(&former), listen(&similar, 100)));
    assert!(sandbox.run("ls s", &[]).status.success());
    let _server = Server::start(&sandbox, "");
    assert_eq!(sandbox.text("ls s disks"), "a\n");
}

#[test]
fn idle_connections_keep_no_command_out() {
    let sandbox = Sandbox::new();
    let (_server, name) = (Server::start(&sandbox, ""), socket_name(&sandbox));
    let _idle = [(); 300].map(|()| connect(&name));
    assert_eq!(sandbox.text("ls s disks"), "a\n");
}

#[test]
fn a_command_does_no_more_through_the_server_than_it_could_to_the_device() {
    let sandbox = Sandbox::new();
    let _server = Server::start(&sandbox, "");
    let refusal_of = |line| {
        let output = sandbox.command_unprivileged(line).output().unwrap();
        (!output.status.success()).then(|| String::from_utf8(output.stderr).unwrap())
    };
    sandbox.set_mode("s/block", 0o400);
    for line in ["rm s disks/a", "cp s disks/a disks/b", "expand s --size 300M"] {
        assert!(refusal_of(line).unwrap().contains("cannot open its device for writing"), "{line}");
    }
    assert_eq!(refusal_of("get s disks/a"), None);
    sandbox.set_mode("s/block", 0o000);
    assert!(refusal_of("get s disks/a").unwrap().contains("cannot open s/block"));
    sandbox.set_mode("s/block", 0o600);
    assert_eq!(refusal_of("rm s disks/a"), None);
}

#[test]
fn a_loopback_port_is_only_for_the_users_who_are_allowed() {
    let Some(sandbox) = sandbox_of_root() else { return };
    let mut server = Server::start_on(&sandbox, "--listen 0 --allow-user 4242");
    let address = server.greeting.split_once("nbd://").unwrap().1.to_owned();
    let is_greeted_as = |user| as_user(user, || is_greeted(TcpStream::connect(&address).unwrap()));
    assert_eq!([0, 4242, OTHER_USER].map(is_greeted_as), [true, true, false]);
    assert!(server.next_line().contains("user 65534 is not allowed"));
}
