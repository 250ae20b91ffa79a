//! Without TLS, other users of the machine get nothing. Only root can act as another user, so these
//! tests do nothing for anyone else.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread;

use bluestore_replica::ErrorKind::Unavailable;
use bluestore_replica::{Client, ClusterAddress};
use nix::unistd::{Uid, setfsuid};

use crate::refusals::refused;
use crate::rig::*;

/// What an HTTP/2 server starts with.
const EMPTY_SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];

/// Sockets belong to the filesystem user of the thread that makes or accepts them.
fn as_nobody<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> thread::JoinHandle<T> {
    thread::spawn(|| {
        setfsuid(65534.into());
        work()
    })
}

#[test]
fn a_node_hangs_up_on_another_user() -> Result {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let machine = Machine::new(32 * MIB).started();
    let address = machine.config.listen;
    let greeting = move || TcpStream::connect(address)?.read(&mut [0]);
    assert_eq!((greeting()?, as_nobody(greeting).join().unwrap()?), (1, 0));
    Ok(())
}

#[test]
fn another_users_listener_is_sent_nothing() -> Result {
    if !Uid::effective().is_root() {
        return Ok(());
    }
    let listener = as_nobody(|| TcpListener::bind(new_address())).join().unwrap()?;
    let cluster = ClusterAddress::new("test".parse()?, [listener.local_addr()?]);
    let received = as_nobody(move || {
        let (mut stream, mut received) = (listener.accept().unwrap().0, Vec::new());
        stream.write_all(&EMPTY_SETTINGS).unwrap();
        // It ends with a reset, since the client leaves the greeting unread.
        drop(stream.read_to_end(&mut received));
        received
    });
    refused(Client::connect(&cluster), Unavailable, "it runs as user 65534");
    assert_eq!(received.join().unwrap(), b"");
    Ok(())
}
