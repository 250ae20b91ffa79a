//! What a client may do through a server: no more than it could do to the store itself.
//!
//! Modes, mounts and sandboxes all have a say in that, and only the kernel knows the outcome. So the
//! client opens the store's device, and passes the descriptor as proof.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use nix::sys::stat::fstat;
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use socket2::Socket;

use crate::socket::FileId;

const ONE_DESCRIPTOR: usize = rustix::cmsg_space!(ScmRights(1));

/// What a client may do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Only read.
    Read,
    /// Read and change.
    Write,
}

impl Access {
    /// What the holder of `proof` can do to `device`, if anything.
    fn of(proof: OwnedFd, device: &FileId) -> Option<Self> {
        if FileId::of(&fstat(&proof).ok()?) != *device {
            return None;
        }
        // Opening with `O_PATH` takes no permission.
        match fcntl_getfl(proof).ok()? & (OFlags::ACCMODE | OFlags::PATH) {
            OFlags::RDONLY => Some(Self::Read),
            OFlags::RDWR => Some(Self::Write),
            _ => None,
        }
    }
}

/// Opens `device` with the `wanted` access, or failing that for reading.
pub(crate) fn open_proof(device: &Path, wanted: Access) -> io::Result<File> {
    let opened = File::options().read(true).write(wanted == Access::Write).open(device);
    opened.or_else(|_| File::open(device))
}

pub(crate) fn send_proof(socket: &Socket, proof: &File) -> io::Result<()> {
    let (descriptors, mut space) = ([proof.as_fd()], [MaybeUninit::uninit(); ONE_DESCRIPTOR]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    // A descriptor travels only with data.
    Ok(sendmsg(socket, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL).map(drop)?)
}

/// Receives a client's proof.
pub(crate) fn verify(socket: &Socket, device: &FileId) -> io::Result<Access> {
    let mut space = [MaybeUninit::uninit(); ONE_DESCRIPTOR];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let proof = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Ok(proof.and_then(|proof| Access::of(proof, device)).ok_or(io::ErrorKind::PermissionDenied)?)
}

#[cfg(test)]
mod tests {
    use rustix::fs::Mode;

    use super::*;

    #[test]
    fn only_a_readable_descriptor_of_the_device_proves_anything() {
        let [device, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let identity = FileId::at(device.path()).unwrap();
        for (file, flags, expected) in [
            (&device, OFlags::RDWR, Some(Access::Write)),
            (&device, OFlags::RDONLY, Some(Access::Read)),
            (&device, OFlags::WRONLY, None),
            (&device, OFlags::PATH, None),
            (&other, OFlags::RDWR, None),
        ] {
            let proof = rustix::fs::open(file.path(), flags, Mode::empty()).unwrap();
            assert_eq!(Access::of(proof, &identity), expected, "{flags:?}");
        }
    }
}
