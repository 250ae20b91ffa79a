//! Where a node is reached.

use std::net::{Ipv4Addr, SocketAddr};
use std::str::FromStr;

use derive_more::Display;
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind, Result};

const DEFAULT_PORT: u16 = 7400;
const LONGEST_HOST: usize = 253;

/// A node's address: `HOST:PORT`, or just `PORT` for loopback.
///
/// ```
/// # use bluestore_replica::Address;
/// assert_eq!("7401".parse::<Address>()?.to_string(), "127.0.0.1:7401");
/// assert_eq!("Disk1.example:7400".parse::<Address>()?.to_string(), "disk1.example:7400");
/// assert!("disk1.example".parse::<Address>().is_err());
/// # Ok::<(), bluestore_replica::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize, Display)]
#[serde(try_from = "String")]
pub struct Address(String);

impl Address {
    /// Without the brackets of an IPv6 address.
    pub(crate) fn host(&self) -> &str {
        self.0.rsplit_once(':').map_or("", |(host, _)| host.trim_matches(['[', ']']))
    }

    /// The address of a node that had this one, and now listens at `listen`. A host's name stays,
    /// since the node's certificate has it.
    pub(crate) fn moved_to(&self, listen: SocketAddr) -> Self {
        let is_named = !self.is_loopback() && self.0.parse::<SocketAddr>().is_err();
        match self.0.rsplit_once(':') {
            Some((host, _)) if is_named || listen.ip().is_unspecified() => {
                Self(format!("{host}:{}", listen.port()))
            }
            _ => listen.into(),
        }
    }

    pub(crate) fn is_loopback(&self) -> bool {
        let is_loopback = |socket: SocketAddr| socket.ip().to_canonical().is_loopback();
        self.host() == "localhost" || self.0.parse().is_ok_and(is_loopback)
    }
}

/// Port 7400 on loopback.
impl Default for Address {
    fn default() -> Self {
        SocketAddr::from((Ipv4Addr::LOCALHOST, DEFAULT_PORT)).into()
    }
}

impl From<SocketAddr> for Address {
    fn from(socket: SocketAddr) -> Self {
        Self(socket.to_string())
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Ok(port) = text.parse() {
            return Ok(SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into());
        }
        if let Ok(socket) = text.parse::<SocketAddr>() {
            return Ok(socket.into());
        }
        let is_host = |host: &str| {
            let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
            (1..=LONGEST_HOST).contains(&host.len()) && host.bytes().all(is_allowed)
        };
        match text.rsplit_once(':').map(|(host, port)| (host, port.parse::<u16>())) {
            Some((host, Ok(port))) if is_host(host) => {
                Ok(Self(format!("{}:{port}", host.to_ascii_lowercase())))
            }
            _ => Err(ErrorKind::BadConfig.because(format_args!(
                "{text:?} is not an address: expected HOST:PORT, or PORT for loopback"
            ))),
        }
    }
}

impl TryFrom<String> for Address {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("192.0.2.1:1", "192.0.2.2:2", "192.0.2.2:2")]
    #[case("localhost:1", "127.0.0.2:2", "127.0.0.2:2")]
    #[case("disk1.example:1", "192.0.2.2:2", "disk1.example:2")]
    #[case("[2001:db8::1]:1", "[::]:2", "[2001:db8::1]:2")]
    fn it_follows_the_socket(#[case] old: Address, #[case] to: SocketAddr, #[case] new: Address) {
        assert_eq!(old.moved_to(to), new);
    }
}
