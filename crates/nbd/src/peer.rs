//! Which user is at the other end of a loopback connection.
//!
//! TCP has no `SO_PEERCRED`. But the other end is a socket of this machine, which sock_diag(7) finds
//! by its addresses. The structures below are those of `linux/netlink.h` and `linux/inet_diag.h`.

use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr};

use nix::libc::{AF_NETLINK, IPPROTO_TCP, NETLINK_SOCK_DIAG, NLM_F_REQUEST};
use socket2::{Domain, Socket, Type};

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const NO_COOKIE: [u8; 8] = [0xff; 8];

/// The length of `nlmsghdr`, and where it has the message's type.
const HEADER: usize = 16;
const TYPE: usize = 4;

/// Where the reply, a header and an `inet_diag_msg`, has these fields.
const REMOTE_PORT: usize = HEADER + 6;
const UID: usize = HEADER + 64;
const INODE: usize = HEADER + 68;

/// The id of the user who made the socket that `accepted` is connected to.
pub(crate) fn user_of(accepted: &Socket) -> io::Result<u32> {
    let ends = accepted.peer_addr()?.as_socket().zip(accepted.local_addr()?.as_socket());
    let (theirs, ours) = ends.ok_or(io::ErrorKind::Unsupported)?;
    let reply = ask_kernel(&request(theirs, ours)).map_err(unknown)?;
    let field = |at: usize| [reply[at], reply[at + 1], reply[at + 2], reply[at + 3]];

    if reply[TYPE..][..2] != SOCK_DIAG_BY_FAMILY.to_ne_bytes() {
        // An `nlmsgerr`.
        return Err(unknown(io::Error::from_raw_os_error(-i32::from_ne_bytes(field(HEADER)))));
    }
    // For a socket that is gone the kernel may give one that listens on its port, and one that was
    // closed has no inode and can pass for root's.
    if reply[REMOTE_PORT..][..2] != ours.port().to_be_bytes() || field(INODE) == [0; 4] {
        return Err(unknown(io::ErrorKind::NotConnected.into()));
    }
    Ok(u32::from_ne_bytes(field(UID)))
}

fn unknown(cause: io::Error) -> io::Error {
    io::Error::new(cause.kind(), format!("cannot learn its user: {cause}"))
}

fn ask_kernel(request: &[u8]) -> io::Result<[u8; 512]> {
    let mut kernel = Socket::new(AF_NETLINK.into(), Type::DGRAM, Some(NETLINK_SOCK_DIAG.into()))?;
    kernel.send(request)?;
    let mut reply = [0; _];
    kernel.read(&mut reply).map(|_| reply)
}

/// A header and an `inet_diag_req_v2`, for the one socket that has these addresses.
fn request(local: SocketAddr, remote: SocketAddr) -> Vec<u8> {
    let family = i32::from(Domain::for_address(local)) as u8;
    let (no_extensions, all_states, any_interface) = (0, [0xff; 4], [0; 4]);
    let body = [
        &[family, IPPROTO_TCP as u8, no_extensions, 0][..],
        &all_states,
        &local.port().to_be_bytes(),
        &remote.port().to_be_bytes(),
        &padded(local.ip()),
        &padded(remote.ip()),
        &any_interface,
        &NO_COOKIE,
    ]
    .concat();
    let (len, sequence_and_sender) = ((HEADER + body.len()) as u32, [0; 8]);
    let [kind, flags] = [SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST as u16].map(u16::to_ne_bytes);
    [&len.to_ne_bytes()[..], &kind, &flags, &sequence_and_sender, &body].concat()
}

fn padded(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => (u128::from(address.to_bits()) << 96).to_be_bytes(),
        IpAddr::V6(address) => address.octets(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn an_open_socket_has_its_user_and_a_closed_one_has_none() {
        for address in ["127.0.0.1:0", "127.0.0.2:0", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
            // Not every machine has IPv6.
            let Ok(listener) = TcpListener::bind(address) else { continue };
            let client = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            let accepted = Socket::from(listener.accept().unwrap().0);
            assert_eq!(user_of(&accepted).unwrap(), nix::unistd::geteuid().as_raw(), "{address}");
            drop(client);
            assert!(user_of(&accepted).is_err(), "{address}");
        }
    }
}
