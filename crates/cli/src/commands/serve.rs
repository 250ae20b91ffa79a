//! `bluestore serve`: objects as disks, over NBD.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::thread;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{Escaped, Limit, Store, Transaction};
use bluestore_nbd::{Disk, Disks, Lender, Options, Server, ShutdownHandle};
use nix::sys::signal::{SigSet, Signal, raise};

use crate::args::name;
use crate::args::size::Size;
use crate::console::stderr::say;
use crate::console::text::bytes;
use crate::mount::notes::say_mount_notes;
use crate::mount::store_args::StoreArgs;
use crate::names::{Object, Selection};
use crate::objects::collection::starts_a_path;
use crate::service::slot::Slot;
use crate::service::{host, prometheus, socket};

/// The port that IANA has for NBD.
const NBD_PORT: u16 = 10809;

/// Serve an object as a disk, or each of a collection by its name, over NBD
///
/// There is no authentication and no encryption: whoever can connect has the disks. Meanwhile your
/// other commands reach the store through this one. SIGTERM or Ctrl-C makes all writes durable and
/// unmounts the store.
#[derive(clap::Args)]
#[command(
    group = clap::ArgGroup::new("socket").required(true),
    override_usage = "bluestore serve <STORE> <OBJ> (--unix <PATH> | --listen <ADDR>) [OPTIONS]",
    after_help = "Examples:
  bluestore serve store disks --unix all.sock --prometheus 9100
  bluestore serve store disks/vm --unix vm.sock --size 10G &
  until [ -S vm.sock ]; do sleep 0.1; done
  qemu-img info 'nbd+unix:///?socket=vm.sock'"
)]
pub(crate) struct Args {
    #[command(flatten)]
    store: StoreArgs,

    /// The object, as COLLECTION/NAME, or a COLLECTION for all of its objects
    #[arg(value_name = "OBJ", value_parser = name::selection())]
    selection: Selection,

    /// Listen on this Unix socket
    #[arg(long, group = "socket", value_name = "PATH")]
    unix: Option<PathBuf>,

    /// Listen on TCP: HOST:PORT, or just PORT for loopback; port 0 picks a free one
    #[arg(long, group = "socket", value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// Create the object with this size, or grow it to that; it is never shrunk
    #[arg(long, value_parser = Size::parse_absolute)]
    size: Option<Size>,

    /// Make a hole of each 4 KiB block of zeros that a client writes
    #[arg(long)]
    sparse: bool,

    /// Answer GET /metrics on this loopback port, for Prometheus; port 0 picks a free one
    #[arg(long, value_name = "PORT")]
    prometheus: Option<u16>,
}

pub(crate) fn run(mut args: Args) -> Result<()> {
    // Before the store starts its threads, which inherit the mask.
    let signals = Signal::SIGTERM | Signal::SIGINT;
    signals.thread_block()?;

    let object = match args.selection.is_collection() && args.size.is_none() {
        true => None,
        false => Some(args.selection.clone().into_object()?),
    };
    // With --size the object may have to be made or grown, so then only clients are refused.
    let read_only = args.store.options(Default::default())?.read_only;
    args.store.read_only &= args.size.is_none();
    args.store.hold_mount_notes = true;

    args.store.with_slot(Default::default(), |slot| {
        let started = start(slot, &args, object.as_ref(), read_only);
        // After the URI, which scripts take from the first line.
        say_mount_notes(&**slot.lend()?);
        let Service { server, disks, disk, guests, scrapers } = started?;
        stop_on(signals, server.shutdown_handle())?;
        let serve_disks = || match disk {
            Some(disk) => Ok(server.serve(&disk, &Options::default())?),
            None => Ok(server.serve_all(&disks, &Options::default())?),
        };
        prometheus::during(slot, scrapers, || host::during(slot, guests, serve_disks))
    })
}

/// The sockets, all listening, and what is offered there.
struct Service<'a> {
    server: Server,
    disks: Disks<'a>,
    /// If only one is served.
    disk: Option<Disk<'a>>,
    guests: Option<UnixListener>,
    scrapers: Option<TcpListener>,
}

fn start<'a>(
    slot: &'a Slot,
    args: &Args,
    object: Option<&Object>,
    read_only: bool,
) -> Result<Service<'a>> {
    let (store, collection) = (slot.lend()?, &args.selection.collection);
    let may_be_slip = starts_a_path(collection) && !store.collections()?.contains(collection);
    let sizing = match object {
        Some(object) => sizing(&store, object, args.size.as_ref())?,
        None => store.stat_collection(collection).map(|_| None)?,
    };
    // First, since whoever sees the NBD socket may run another command at once.
    let guests = socket::listen(slot.path());
    let scrapers = args.prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}"))
    });
    let (scrapers, (server, uri)) = (scrapers.transpose()?, listen(args)?);
    if let Some(transaction) = sizing {
        store.commit(collection, &transaction)?;
    }
    drop(store);
    let disks = Disks::open(slot, collection)?.read_only(read_only).sparse(args.sparse);
    let disk = object.map(|object| disks.disk(&object.name)).transpose()?;

    let access = if read_only { ", read-only" } else { "" };
    match object.zip(disk.as_ref()) {
        Some((object, disk)) => {
            say(format_args!("serving {object}, {}{access}, at {uri}", bytes(disk.size())))
        }
        None => {
            let collection = Escaped::new(collection.as_bytes());
            say(format_args!("serving each object of {collection} by its name{access}, at {uri}"));
        }
    }
    if let Some(listener) = &scrapers {
        say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
    }
    if let Some(object) = object.filter(|_| may_be_slip) {
        say(format_args!("warning: {object} is a new object in the store, not a file"));
    }
    // Several read-only servers can have one store, and one of them is enough.
    if let (Err(error), false) = (&guests, read_only) {
        say(format_args!("warning: other commands cannot reach the store meanwhile: {error}"));
    }
    Ok(Service { server, disks, disk, guests: guests.ok(), scrapers })
}

/// What gives the object the size that was asked for, if it does not have it.
fn sizing(store: &Store, object: &Object, size: Option<&Size>) -> Result<Option<Transaction>> {
    let Object { collection, name } = object;
    let exists = store.exists(collection, name)?;
    let Some(typed) = size else {
        ensure!(exists, "{object}: no such object; --size creates it");
        return Ok(None);
    };
    let size = typed.bytes();
    Limit::ObjectSize.check(size)?;
    let mut transaction = Transaction::new();
    if exists {
        let old = store.stat(collection, name)?.size;
        if old > size {
            let advice = "leave out --size, or cut it with `bluestore truncate`";
            let refusal =
                anyhow!("{object} has {}, which is more than --size: {advice}", bytes(old));
            return Err(typed.explain(refusal));
        }
        if old == size {
            return Ok(None);
        }
    } else {
        object.check_as_target()?;
        if !store.collections()?.contains(collection) {
            transaction.create_collection();
        }
    }
    transaction.touch(name).truncate(name, size);
    Ok(Some(transaction))
}

/// The server, and the URI that clients reach it by.
fn listen(args: &Args) -> Result<(Server, String)> {
    if let Some(path) = &args.unix {
        args.store.store_files().check(path)?;
        return Ok((Server::unix(path)?, format!("nbd+unix:///?socket={}", percent_encoded(path))));
    }
    let server = Server::tcp(args.listen.expect("clap requires one of the two"))?;
    let address = server.tcp_address().context("cannot learn the port")?;
    if !address.ip().to_canonical().is_loopback() {
        say(format_args!("warning: no authentication: whoever reaches {address} has the disk"));
    }
    Ok((server, format!("nbd://{address}")))
}

fn percent_encoded(path: &Path) -> String {
    let encode = |&byte: &u8| match byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    path.as_os_str().as_bytes().iter().map(encode).collect()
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

/// A second signal is for a shutdown that hangs. The store takes it as it does any crash.
fn stop_on(signals: SigSet, server: ShutdownHandle) -> Result<()> {
    let watch = move || -> nix::Result<()> {
        signals.wait()?;
        server.shut_down();
        signals.wait()?;
        say("error: stopped by a second signal; writes that were not flushed may be lost");
        // Unlike `exit`, this runs no destructors under RocksDB's threads.
        raise(Signal::SIGKILL)
    };
    thread::Builder::new().name("signals".into()).spawn(watch).context("cannot start a thread")?;
    Ok(())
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
