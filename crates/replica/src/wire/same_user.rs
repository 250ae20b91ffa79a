//! Authentication without TLS: both ends of a loopback connection must belong to one user.
//!
//! The kernel says who owns the other socket, so there is no secret to keep or to give away.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;

use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload};
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, AF_INET6, IPPROTO_TCP, SockDiagMessage};
use nix::sys::socket::{AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};
use nix::sys::socket::{recv, send, socket};
use nix::unistd::Uid;
use tokio::net::TcpStream;

const RULE: &str = "without TLS, a node and its callers must run as one user";

/// Matches any socket.
const NO_COOKIE: [u8; 8] = [0xff; 8];

/// Connects to a node of this user's. Nothing is sent to any other listener.
pub(super) async fn connect(node: String) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(node).await?;
    stream.set_nodelay(true)?;
    // The other socket has no owner until it is accepted. An HTTP/2 server then speaks first.
    if !matches!(stream.peek(&mut [0]).await, Ok(1)) {
        return Err(io::Error::other(format!("it has hung up; {RULE}")));
    }
    check(&stream).map(|()| stream)
}

/// Fails unless this user has the other end of the connection open.
pub(super) fn check(stream: &TcpStream) -> io::Result<()> {
    let owner = owner(stream.peer_addr()?, stream.local_addr()?).map_err(|error| {
        io::Error::other(format!("the kernel does not say which user runs it: {error}"))
    })?;
    match owner {
        Some(user) if user == Uid::effective() => Ok(()),
        Some(user) => Err(io::Error::other(format!("it runs as user {user}; {RULE}"))),
        None => Err(io::Error::other("it has hung up")),
    }
}

/// Fails if this system could authenticate nobody.
pub(super) fn check_support(listener: SocketAddr) -> io::Result<()> {
    let unconnected = SocketAddr::new(listener.ip(), 0);
    match owner(listener, unconnected) {
        Ok(Some(_)) => Ok(()),
        _ => Err(io::Error::other("this system has no sock_diag to identify callers; use TLS")),
    }
}

/// The owner of the TCP socket with these addresses, if a process has it open.
fn owner(local: SocketAddr, remote: SocketAddr) -> io::Result<Option<Uid>> {
    let socket_id = SocketId {
        source_address: local.ip().to_canonical(),
        source_port: local.port(),
        destination_address: remote.ip().to_canonical(),
        destination_port: remote.port(),
        interface_id: 0,
        cookie: NO_COOKIE,
    };
    let family = if socket_id.source_address.is_ipv4() { AF_INET } else { AF_INET6 };
    let (extensions, states) = (ExtensionFlags::empty(), StateFlags::all());
    let request = InetRequest { family, protocol: IPPROTO_TCP, extensions, states, socket_id };
    match ask_kernel(SockDiagMessage::InetRequest(request))? {
        NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(found)) => {
            // The lookup falls back to a listener. A closed socket has no inode, and may claim root.
            let is_it = found.header.socket_id.destination_port == remote.port();
            Ok((is_it && found.header.inode != 0).then_some(found.header.uid.into()))
        }
        NetlinkPayload::Error(error) if error.to_io().kind() != io::ErrorKind::NotFound => {
            Err(error.to_io())
        }
        _ => Ok(None),
    }
}

/// It does not block: the kernel answers within `send`.
fn ask_kernel(request: SockDiagMessage) -> io::Result<NetlinkPayload<SockDiagMessage>> {
    let mut message = NetlinkMessage::from(request);
    message.header.flags = NLM_F_REQUEST;
    message.finalize();
    let mut buffer = [0; 4096];
    message.serialize(&mut buffer);

    let (flags, protocol) = (SockFlag::SOCK_CLOEXEC, SockProtocol::NetlinkSockDiag);
    let netlink = socket(AddressFamily::Netlink, SockType::Datagram, flags, protocol)?;
    send(netlink.as_raw_fd(), &buffer[..message.buffer_len()], MsgFlags::empty())?;
    let len = recv(netlink.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT)?;
    Ok(NetlinkMessage::deserialize(&buffer[..len]).map_err(io::Error::other)?.payload)
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    #[test]
    fn a_socket_has_an_owner_only_while_it_is_open() -> io::Result<()> {
        for host in ["127.0.0.1:0", "[::1]:0", "[::ffff:127.0.0.1]:0"] {
            // A machine may lack IPv6.
            let listener = match TcpListener::bind(host) {
                Err(_) if host.starts_with('[') => continue,
                listener => listener?,
            };
            let (caller, node) = (TcpStream::connect(listener.local_addr()?)?, listener.accept()?);
            let (here, there) = (listener.local_addr()?, node.1);
            check_support(here)?;
            assert_eq!([owner(here, there)?, owner(there, here)?], [Some(Uid::effective()); 2]);
            drop(caller);
            assert_eq!(owner(there, here)?, None, "{host}");
            assert_eq!(owner(here, SocketAddr::new(here.ip(), 1))?, None, "{host}");
        }
        Ok(())
    }
}
