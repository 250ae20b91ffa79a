//! The file that names a Unix socket: taking it over from a dead server, and removing it.

use std::fs::{self, File, Metadata, Permissions, TryLockError};
use std::os::fd::OwnedFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{io, thread};

use nix::libc::SOMAXCONN;
use socket2::{Domain, SockAddr, Socket, Type};

use crate::{Error, Result};

/// Removes the file when dropped, unless it has become someone else's. Drop it before the socket,
/// which keeps the inode's number from being used again.
#[derive(Debug)]
pub(crate) struct SocketFile {
    path: PathBuf,
    identity: (u64, u64),
}

impl SocketFile {
    pub(crate) fn bind(path: &Path) -> Result<(Self, UnixListener)> {
        let failed = |cause| Error::Listen { address: path.display().to_string(), cause };
        let absolute = std::path::absolute(path).map_err(failed)?;
        let _turn = lock_folder_of(&absolute);
        if let Ok(found) = fs::symlink_metadata(path) {
            if !found.file_type().is_socket() {
                return Err(Error::NotASocket(path.to_owned()));
            }
            if is_live(path).map_err(failed)? {
                return Err(Error::SocketInUse(path.to_owned()));
            }
            fs::remove_file(path).map_err(failed)?;
        }
        let listener = listen_privately(path).map_err(failed)?;
        let identity = identity(&fs::symlink_metadata(path).map_err(failed)?);
        Ok((Self { path: absolute, identity }, listener))
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _turn = lock_folder_of(&self.path);
        if fs::symlink_metadata(&self.path).is_ok_and(|found| identity(&found) == self.identity)
            && let Err(error) = fs::remove_file(&self.path)
        {
            tracing::warn!(%error, path = %self.path.display(), "cannot remove the socket");
        }
    }
}

/// Linux gives the file the mode that the socket has when it is bound, so it is never more open.
fn listen_privately(path: &Path) -> io::Result<UnixListener> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    File::from(OwnedFd::from(socket.try_clone()?))
        .set_permissions(Permissions::from_mode(0o600))?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(SOMAXCONN).map(|()| socket.into())
}

fn identity(file: &Metadata) -> (u64, u64) {
    (file.dev(), file.ino())
}

/// Only a refusal shows that nobody listens.
fn is_live(path: &Path) -> io::Result<bool> {
    let probe = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // A stopped server with a full backlog would block us.
    probe.set_nonblocking(true)?;
    match probe.connect(&SockAddr::unix(path)?) {
        Ok(()) => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(true),
        Err(error) if error.kind() == io::ErrorKind::ConnectionRefused => Ok(false),
        Err(error) => Err(error),
    }
}

/// Keeps other servers from acting between our look at the path and our change to it. They hold
/// the lock for microseconds; a folder that cannot be locked within a second is used without.
fn lock_folder_of(path: &Path) -> Option<File> {
    let folder = File::open(path.parent().filter(|parent| parent.is_dir())?).ok()?;
    for _ in 0..100 {
        match folder.try_lock() {
            Ok(()) => return Some(folder),
            Err(TryLockError::WouldBlock) => thread::sleep(Duration::from_millis(10)),
            Err(TryLockError::Error(_)) => break,
        }
    }
    None
}
