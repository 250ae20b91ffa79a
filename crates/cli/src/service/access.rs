//! What a guest may do through a server: no more than it could do to the store itself.
//!
//! Modes, mounts and sandboxes all have a say in that, and only the kernel knows the outcome. So the
//! guest opens the store's device, and passes the descriptor as proof.

use std::fs::File;
use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::sys::stat::fstat;
use rustix::fs::{OFlags, fcntl_getfl};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};
use socket2::Socket;

use crate::console::text::escaped;
use crate::files::identity::Identity;

const ONE_DESCRIPTOR: usize = rustix::cmsg_space!(ScmRights(1));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Access {
    Read,
    Write,
}

impl Access {
    pub(super) fn check_writable(self) -> Result<()> {
        let refusal =
            "the store is read-only here: this command cannot open its device for writing";
        ensure!(self == Self::Write, refusal);
        Ok(())
    }

    /// What the holder of `proof` can do to `device`.
    fn of(proof: OwnedFd, device: &Identity) -> Result<Self> {
        ensure!(Identity::of(&fstat(&proof)?) == *device, "the descriptor is of another file");
        // Opening with `O_PATH` takes no permission.
        match fcntl_getfl(proof)? & (OFlags::ACCMODE | OFlags::PATH) {
            OFlags::RDONLY => Ok(Self::Read),
            OFlags::RDWR => Ok(Self::Write),
            _ => bail!("the descriptor is not open for reading"),
        }
    }
}

/// Opens `device` with the `wanted` access, or failing that for reading.
pub(super) fn open_proof(device: &Path, wanted: Access) -> Result<File> {
    let opened = File::options().read(true).write(wanted == Access::Write).open(device);
    opened
        .or_else(|_| File::open(device))
        .with_context(|| format!("cannot open {}", escaped(device)))
}

pub(super) fn send_proof(socket: &Socket, proof: &File) -> io::Result<()> {
    let (descriptors, mut space) = ([proof.as_fd()], [MaybeUninit::uninit(); ONE_DESCRIPTOR]);
    let mut control = SendAncillaryBuffer::new(&mut space);
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    // A descriptor travels only with data.
    Ok(sendmsg(socket, &[IoSlice::new(&[0])], &mut control, SendFlags::NOSIGNAL).map(drop)?)
}

/// Receives a guest's proof.
pub(super) fn verify(socket: &Socket, device: &Identity) -> Result<Access> {
    let mut space = [MaybeUninit::uninit(); ONE_DESCRIPTOR];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    recvmsg(socket, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
    let proof = control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
        _ => None,
    });
    Access::of(proof.context("no descriptor was passed")?, device)
}

#[cfg(test)]
mod tests {
    use rustix::fs::Mode;

    use super::*;

    #[test]
    fn only_a_readable_descriptor_of_the_device_proves_anything() {
        let [device, other] = [(); 2].map(|()| tempfile::NamedTempFile::new().unwrap());
        let identity = Identity::of(&fstat(&device).unwrap());
        for (file, flags, expected) in [
            (&device, OFlags::RDWR, Some(Access::Write)),
            (&device, OFlags::RDONLY, Some(Access::Read)),
            (&device, OFlags::WRONLY, None),
            (&device, OFlags::PATH, None),
            (&other, OFlags::RDWR, None),
        ] {
            let proof = rustix::fs::open(file.path(), flags, Mode::empty()).unwrap();
            assert_eq!(Access::of(proof, &identity).ok(), expected, "{flags:?}");
        }
    }
}
