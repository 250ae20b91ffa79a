//! Just enough of an NBD client, for the socket `nbd`.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use crate::sandbox::Sandbox;

/// A connection to one disk and its size, unless there is no such disk.
pub(crate) fn open_disk(sandbox: &Sandbox, name: &str) -> Option<(UnixStream, u64)> {
    let mut stream = UnixStream::connect(sandbox.path("nbd")).unwrap();
    let len = (name.len() as u32).to_be_bytes();
    stream
        .write_all(&[b"\0\0\0\x03IHAVEOPT\0\0\0\x01", &len[..], name.as_bytes()].concat())
        .unwrap();
    let mut reply = [0; 28];
    stream.read_exact(&mut reply).ok()?;
    Some((stream, u64::from_be_bytes(reply[18..26].try_into().unwrap())))
}

/// Writes at offset 0, and returns the error number.
pub(crate) fn write(disk: &mut UnixStream, data: &[u8]) -> u8 {
    let len = (data.len() as u32).to_be_bytes();
    disk.write_all(&[&b"\x25\x60\x95\x13\0\0\0\x01"[..], &[0; 16], &len, data].concat()).unwrap();
    let mut reply = [0; 16];
    disk.read_exact(&mut reply).unwrap();
    reply[7]
}
