//! The socket of a store in service.
//!
//! Its name, in Linux's abstract namespace, starts with the user's id and the identity of the store's
//! device. So every path to the store finds it, a block device needs no folder for it, and a killed
//! server leaves nothing behind.
//!
//! Anybody can take any name there. So the name ends in a random number, and a client looks through
//! the kernel's list of names. Nor has such a socket a file mode: each side asks the kernel who the
//! other is, and neither talks to another user nor waits for one.

use std::fs::{self, Metadata};
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};

/// A line for each socket. An abstract name is its last field, after an `@`.
const SOCKET_LIST: &str = "/proc/net/unix";

pub(crate) fn device_of(store: &Path) -> PathBuf {
    if store.is_dir() { store.join("block") } else { store.to_owned() }
}

/// What all paths to one device have in common.
#[derive(PartialEq, Eq)]
pub(crate) struct DeviceId(String);

impl DeviceId {
    pub(crate) fn of(file: &Metadata) -> Self {
        Self(match file.file_type().is_block_device() {
            true => format!("device-{}", file.rdev()),
            false => format!("file-{}-{}", file.dev(), file.ino()),
        })
    }

    pub(crate) fn at(device: &Path) -> io::Result<Self> {
        Ok(Self::of(&device.metadata()?))
    }

    fn name_prefix(&self) -> String {
        format!("bluestore/{}/{}/", geteuid(), self.0)
    }
}

fn address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}

pub(crate) fn listen(device: &DeviceId) -> io::Result<Socket> {
    // Its keys come from the kernel.
    let random = RandomState::new().hash_one(());
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address(&format!("{}{random:016x}", device.name_prefix()))?)?;
    socket.listen(nix::libc::SOMAXCONN).map(|()| socket)
}

pub(crate) fn is_own_user(socket: &Socket) -> bool {
    getsockopt(socket, sockopt::PeerCredentials).is_ok_and(|peer| peer.uid() == geteuid().as_raw())
}

/// Connects to a server of `device` that is our own user's.
pub(crate) fn find_server(device: &Path) -> Option<Socket> {
    let prefix = DeviceId::at(device).ok()?.name_prefix();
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
