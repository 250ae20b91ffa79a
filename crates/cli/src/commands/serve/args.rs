//! The command's arguments.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::path::PathBuf;

use anyhow::{Context, Result};
use nix::unistd::User;

use crate::args::name;
use crate::args::size::Size;
use crate::error::Usage;
use crate::mount::store_args::StoreArgs;
use crate::names::{Object, Selection};

/// The port that IANA has for NBD.
const NBD_PORT: u16 = 10809;

/// Serve an object as a disk, or each object of collections, over NBD
///
/// A Unix socket or a loopback port is only for you and root. On any other address there is no
/// authentication and no encryption: whoever can connect has the disks. Meanwhile your other commands
/// reach the store through this one. SIGTERM or Ctrl-C makes all writes durable and unmounts the
/// store.
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("socket").required(true),
    override_usage = "bluestore serve <STORE> <OBJ>... (--unix <PATH> | --listen <ADDR>) [OPTIONS]",
    after_help = "Examples:
  bluestore serve store disks --unix all.sock --prometheus 9100
  bluestore serve store disks templates --unix all.sock
  bluestore serve cluster://demo@7401,7402,7403 disks/vm --unix vm.sock
  bluestore serve store disks/vm --unix vm.sock --size 10G &
  until [ -S vm.sock ]; do sleep 0.1; done
  qemu-img info 'nbd+unix:///?socket=vm.sock'"
)]
pub(crate) struct Args {
    #[command(flatten)]
    pub(super) store: StoreArgs,

    /// The object, as COLLECTION/NAME; a COLLECTION, whose objects clients then name NAME; or
    /// several, whose objects they name COLLECTION/NAME
    #[arg(value_name = "OBJ", required = true, value_parser = name::selection())]
    selections: Vec<Selection>,

    /// Listen on this Unix socket
    #[arg(long, group = "socket", value_name = "PATH")]
    pub(super) unix: Option<PathBuf>,

    /// Listen on TCP: HOST:PORT, or just PORT for loopback; port 0 picks a free one
    #[arg(long, group = "socket", value_name = "ADDR", value_parser = parse_address)]
    pub(super) listen: Option<SocketAddr>,

    /// Let this user, a name or an id, connect to the loopback port too; may be repeated
    #[arg(long, value_name = "USER", conflicts_with = "unix", value_parser = parse_user)]
    pub(super) allow_user: Vec<u32>,

    /// Create the object with this size, or grow it to that; it is never shrunk
    #[arg(long, value_parser = Size::parse_absolute)]
    pub(super) size: Option<Size>,

    /// Make a hole of each 4 KiB block of zeros that a client writes
    #[arg(long)]
    pub(super) sparse: bool,

    /// Answer GET /metrics on this loopback port, for Prometheus; port 0 picks a free one
    #[arg(long, value_name = "PORT")]
    pub(super) prometheus: Option<u16>,
}

impl Args {
    /// The one object to serve, or `None` for whole collections.
    pub(super) fn object(&self) -> Result<Option<Object>, Usage> {
        match &self.selections[..] {
            all if all.iter().all(Selection::is_collection) && self.size.is_none() => Ok(None),
            [only] => only.clone().into_object().map(Some),
            _ => {
                Err(Usage("serve takes one object, or else whole collections and no --size".into()))
            }
        }
    }

    /// There is at least one.
    pub(super) fn collections(&self) -> impl Iterator<Item = &str> {
        self.selections.iter().map(|selection| &*selection.collection)
    }
}

fn parse_user(text: &str) -> Result<u32> {
    text.parse().or_else(|_| Ok(User::from_name(text)?.context("no such user")?.uid.as_raw()))
}

fn parse_address(text: &str) -> Result<SocketAddr> {
    const EXPECTED: &str = "expected PORT or HOST:PORT, as in 10809 or 192.0.2.1:10809";
    if let Ok(port) = text.strip_prefix(':').unwrap_or(text).parse() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    if let Ok(ip) = text.parse::<IpAddr>() {
        return Ok((ip, NBD_PORT).into());
    }
    text.to_socket_addrs().context(EXPECTED)?.next().context(EXPECTED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_is_loopback_unless_another_is_spelled_out() {
        for (text, meant) in [
            ("1234", "127.0.0.1:1234"),
            (":1234", "127.0.0.1:1234"),
            ("0", "127.0.0.1:0"),
            ("::1", "[::1]:10809"),
            ("[::1]:1234", "[::1]:1234"),
            ("192.0.2.1", "192.0.2.1:10809"),
            ("0.0.0.0:1234", "0.0.0.0:1234"),
        ] {
            assert_eq!(parse_address(text).unwrap().to_string(), meant);
        }
        for text in ["", "65536", "-1", "127.0.0.1:", "vm.sock"] {
            assert!(parse_address(text).is_err(), "{text}");
        }
    }
}
