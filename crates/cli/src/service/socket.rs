//! The socket of a store in service.
//!
//! Its name, in Linux's abstract namespace, starts with the user's id and the identity of the store's
//! device. So every path to the store finds it, a block device needs no folder for it, and a killed
//! server leaves nothing behind.
//!
//! Anybody can take any name there. So the name ends in a random number, and a client looks through
//! the kernel's list of names. Nor has such a socket a file mode: each side asks the kernel who the
//! other is, and neither talks to another user nor waits for one.

use std::hash::{BuildHasher, RandomState};
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use anyhow::{Result, ensure};
use nix::libc::SOMAXCONN;
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;
use socket2::{Domain, SockAddr, Socket, Type};

use super::access::{self, Access};
use super::protocol::{self, Answer, GREETING, Opening, Reply};
use crate::error::Told;
use crate::files::identity::Identity;
use crate::files::store_files::device_of;

/// A server that does not greet within this is stopped, or hangs.
const GREETING_PATIENCE: Duration = Duration::from_secs(30);

/// A line for each socket. An abstract name is its last field, after an `@`.
const SOCKET_LIST: &str = "/proc/net/unix";

fn name_prefix(device: &Identity) -> String {
    let device = match device {
        Identity::Inode { filesystem, inode } => format!("file-{filesystem}-{inode}"),
        Identity::BlockDevice(number) => format!("device-{number}"),
    };
    format!("bluestore/{}/{device}/", geteuid())
}

fn address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}

/// A server's end.
pub(crate) struct ServiceSocket {
    pub(super) socket: Socket,
    pub(super) device: Identity,
}

impl ServiceSocket {
    pub(crate) fn listen(store: &Path) -> io::Result<Self> {
        let device = Identity::at(&device_of(store))?;
        // Its keys come from the kernel.
        let random = RandomState::new().hash_one(());
        let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
        socket.bind(&address(&format!("{}{random:016x}", name_prefix(&device)))?)?;
        socket.listen(SOMAXCONN).map(|()| Self { socket, device })
    }
}

pub(super) fn is_own_user(socket: &Socket) -> bool {
    getsockopt(socket, sockopt::PeerCredentials).is_ok_and(|peer| peer.uid() == geteuid().as_raw())
}

/// Has both sides say which protocol they speak, and returns whether it is the same.
pub(super) fn greet(socket: &Socket) -> io::Result<bool> {
    socket.set_read_timeout(Some(GREETING_PATIENCE))?;
    protocol::send(socket, &GREETING)?;
    let theirs: String = protocol::receive(socket)?;
    socket.set_read_timeout(None).map(|()| theirs == GREETING)
}

/// Connects to a server of `device` that is our own user's.
fn find_server(device: &Path) -> Option<Socket> {
    let prefix = name_prefix(&Identity::at(device).ok()?);
    let list = fs::read(SOCKET_LIST).ok()?;
    let list = String::from_utf8_lossy(&list);
    let names = list.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let mut sockets = names.filter(|name| name.starts_with(&prefix)).flat_map(connect_at_once);
    sockets.find(is_own_user)
}

/// Fails if the listener's backlog is full.
fn connect_at_once(name: &str) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&address(name)?)?;
    socket.set_nonblocking(false).map(|()| socket)
}

/// A client's end.
pub(crate) struct Connection {
    socket: Socket,
    device: PathBuf,
}

impl Connection {
    /// `None` unless a process of this user serves the store.
    pub(crate) fn open(store: &Path) -> Result<Option<Self>> {
        let device = device_of(store);
        let Some(socket) = find_server(&device) else { return Ok(None) };
        let Ok(is_understood) = greet(&socket) else { return Ok(None) };
        ensure!(is_understood, "another version of bluestore serves the store: use that one");
        Ok(Some(Self { socket, device }))
    }

    /// Shows what we may do to the store, and says what we want.
    pub(crate) fn start(&mut self, opening: &Opening) -> Result<Reply> {
        let wanted = match opening {
            Opening::Session { read_only: true } => Access::Read,
            _ => Access::Write,
        };
        let proof = access::open_proof(&self.device, wanted)?;
        access::send_proof(&self.socket, &proof).map_err(|_| Told::server_is_gone())?;
        self.ask(opening)
    }

    pub(super) fn ask(&mut self, message: &impl Serialize) -> Result<Reply> {
        let socket = &self.socket;
        let answer =
            protocol::send(socket, message).and_then(|()| protocol::receive::<Answer>(socket));
        // Not as an I/O error, which would be taken for one of the command's own files.
        let answer = answer.unwrap_or_else(|_| Err(Told::server_is_gone()));
        Ok(answer?)
    }
}
