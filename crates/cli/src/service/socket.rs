//! The socket of a store in service.
//!
//! Its name, in Linux's abstract namespace, is made of the user's id and the identity of the store's
//! device. So every path to the store finds it, a block device needs no folder for it, and a killed
//! server leaves nothing behind. Such a socket has no file mode: each side instead asks the kernel
//! who the other is, and talks only to its own user.

use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use anyhow::{Result, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use serde::Serialize;

use super::protocol::{self, Answer, GREETING, Reply};
use crate::error::Told;
use crate::files::identity::Identity;
use crate::files::store_files::device_of;

/// A server that does not greet within this is stopped, or hangs.
const GREETING_PATIENCE: Duration = Duration::from_secs(30);

fn address(store: &Path) -> io::Result<SocketAddr> {
    let device = match Identity::of(&nix::sys::stat::stat(&device_of(store))?) {
        Identity::Inode { filesystem, inode } => format!("file-{filesystem}-{inode}"),
        Identity::BlockDevice(number) => format!("device-{number}"),
    };
    SocketAddr::from_abstract_name(format!("bluestore/{}/{device}", geteuid()))
}

pub(crate) fn listen(store: &Path) -> io::Result<UnixListener> {
    UnixListener::bind_addr(&address(store)?)
}

/// Whether the other side is our own user. If so, both have said which protocol they speak, and the
/// result says whether it is the same.
pub(super) fn greet(stream: &UnixStream) -> io::Result<bool> {
    if getsockopt(stream, sockopt::PeerCredentials)?.uid() != geteuid().as_raw() {
        return Err(io::ErrorKind::PermissionDenied.into());
    }
    stream.set_read_timeout(Some(GREETING_PATIENCE))?;
    protocol::send(stream, &GREETING)?;
    let theirs: String = protocol::receive(stream)?;
    stream.set_read_timeout(None).map(|()| theirs == GREETING)
}

/// A client's end.
pub(crate) struct Connection(UnixStream);

impl Connection {
    /// `None` unless a process of this user serves the store.
    pub(crate) fn open(store: &Path) -> Result<Option<Self>> {
        let greeted = address(store)
            .and_then(|address| UnixStream::connect_addr(&address))
            .and_then(|stream| Ok((greet(&stream)?, stream)));
        let Ok((is_understood, stream)) = greeted else { return Ok(None) };
        ensure!(is_understood, "another version of bluestore serves the store: use that one");
        Ok(Some(Self(stream)))
    }

    pub(crate) fn ask(&mut self, message: &impl Serialize) -> Result<Reply> {
        let answer =
            protocol::send(&self.0, message).and_then(|()| protocol::receive::<Answer>(&self.0));
        // Not as an I/O error, which would be taken for one of the command's own files.
        let answer = answer.unwrap_or_else(|_| Err(Told::server_is_gone()));
        Ok(answer?)
    }
}
