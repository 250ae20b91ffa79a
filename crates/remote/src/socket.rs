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
use std::{fs, io};

use nix::libc::{S_IFBLK, S_IFMT, SOMAXCONN};
use nix::sys::socket::{getsockopt, sockopt};
use nix::sys::stat::{FileStat, stat};
use nix::unistd::geteuid;
use socket2::{Domain, SockAddr, Socket, Type};

/// A line for each socket. An abstract name is its last field, after an `@`.
const SOCKET_LIST: &str = "/proc/net/unix";

/// The device of the store at this path.
pub fn device_of(store: &Path) -> PathBuf {
    if store.is_dir() { store.join("block") } else { store.to_owned() }
}

/// What all paths to one file or block device have in common.
#[derive(Debug, PartialEq, Eq)]
pub struct FileId(String);

impl FileId {
    /// That of a file with this status.
    pub fn of(file: &FileStat) -> Self {
        Self(match file.st_mode & S_IFMT {
            S_IFBLK => format!("device-{}", file.st_rdev),
            _ => format!("file-{}-{}", file.st_dev, file.st_ino),
        })
    }

    /// That of the file which `path` leads to.
    pub fn at(path: &Path) -> io::Result<Self> {
        Ok(Self::of(&stat(path)?))
    }

    fn name_prefix(&self) -> String {
        format!("bluestore/{}/{}/", geteuid(), self.0)
    }
}

fn address(name: &str) -> io::Result<SockAddr> {
    SockAddr::unix(format!("\0{name}"))
}

pub(crate) fn listen(device: &FileId) -> io::Result<Socket> {
    // Its keys come from the kernel.
    let random = RandomState::new().hash_one(());
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&address(&format!("{}{random:016x}", device.name_prefix()))?)?;
    socket.listen(SOMAXCONN).map(|()| socket)
}

/// Refuses a peer of another user.
pub(crate) fn check_user(socket: &Socket) -> io::Result<()> {
    let is_own = getsockopt(socket, sockopt::PeerCredentials)?.uid() == geteuid().as_raw();
    if is_own { Ok(()) } else { Err(io::ErrorKind::PermissionDenied.into()) }
}

/// Connects to a server of `device` that is our own user's.
pub(crate) fn find_server(device: &Path) -> Option<Socket> {
    let prefix = FileId::at(device).ok()?.name_prefix();
    let list = fs::read(SOCKET_LIST).ok()?;
    let list = String::from_utf8_lossy(&list);
    let names = list.lines().filter_map(|line| Some(line.rsplit_once(" @")?.1));
    let mut sockets = names.filter(|name| name.starts_with(&prefix)).flat_map(connect_at_once);
    sockets.find(|socket| check_user(socket).is_ok())
}

/// Fails if the listener's backlog is full.
fn connect_at_once(name: &str) -> io::Result<Socket> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.connect(&address(name)?)?;
    socket.set_nonblocking(false).map(|()| socket)
}
