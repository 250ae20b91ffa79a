//! `bluestore serve`: objects as disks, over NBD.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs};
use std::num::NonZeroU64;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{BackgroundDefrag, BackgroundScrub, Escaped, Limit, Transaction, Writable};
use bluestore_archive::ObjectName;
use bluestore_nbd::{Disk, Disks, Options, Server};
use bluestore_remote::Host;
use nix::unistd::User;

use crate::args::{Size, byte_count, is_cluster, parse_selection};
use crate::console::signals::{Signals, UNFLUSHED};
use crate::console::stderr::say;
use crate::console::text::bytes;
use crate::error::Usage;
use crate::mount::args::StoreArgs;
use crate::mount::say_mount_notes;
use crate::mount::slot::Slot;
use crate::names::{Selection, check_target, starts_a_path};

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
    store: StoreArgs,

    /// The object, as COLLECTION/NAME; a COLLECTION, whose objects clients then name NAME; or
    /// several, whose objects they name COLLECTION/NAME
    #[arg(value_name = "OBJ", required = true, value_parser = parse_selection())]
    selections: Vec<Selection>,

    /// Listen on this Unix socket
    #[arg(long, group = "socket", value_name = "PATH")]
    unix: Option<PathBuf>,

    /// Listen on TCP: HOST:PORT, or just PORT for loopback; port 0 picks a free one
    #[arg(long, group = "socket", value_name = "ADDR", value_parser = parse_address)]
    listen: Option<SocketAddr>,

    /// Let this user, a name or an id, connect to the loopback port too; may be repeated
    #[arg(long, value_name = "USER", conflicts_with = "unix", value_parser = parse_user)]
    allow_user: Vec<u32>,

    /// Create the object with this size, or grow it to that; it is never shrunk
    #[arg(long, value_parser = Size::parse_absolute)]
    size: Option<Size>,

    /// Make a hole of each 4 KiB block of zeros that a client writes
    #[arg(long)]
    sparse: bool,

    /// Answer GET /metrics on this loopback port, for Prometheus; port 0 picks a free one
    #[arg(long, value_name = "PORT")]
    prometheus: Option<u16>,

    /// Scrub in the background at this many bytes a second, or with 0 not at all [default: 4M, or
    /// what it takes to end in two weeks]
    #[arg(long, value_name = "SIZE", value_parser = byte_count)]
    scrub_rate: Option<u64>,

    /// Defragment and compress in the background at this many bytes a second, or with 0 not at all
    /// [default: 8M]
    #[arg(long, value_name = "SIZE", value_parser = byte_count)]
    defrag_rate: Option<u64>,
}

impl Args {
    /// The one object to serve, or `None` for whole collections.
    fn object(&self) -> Result<Option<ObjectName>, Usage> {
        match &self.selections[..] {
            all if all.iter().all(Selection::is_collection) && self.size.is_none() => Ok(None),
            [only] => only.clone().into_object().map(Some),
            _ => {
                Err(Usage("serve takes one object, or else whole collections and no --size".into()))
            }
        }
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

pub(crate) fn run(mut args: Args) -> Result<()> {
    let signals = Signals::block()?;
    let object = args.object()?;
    args.store.hold_mount_notes = true;

    if is_cluster(&args.store.path) {
        ensure!(args.prometheus.is_none(), Usage("--prometheus is for one store".into()));
        ensure!(args.scrub_rate.is_none(), Usage("--scrub-rate is for one store".into()));
        ensure!(args.defrag_rate.is_none(), Usage("--defrag-rate is for one store".into()));
        return args.store.with(|cluster| start(cluster, None, &args, object)?.run(&args, signals));
    }
    args.store.with_slot(Default::default(), |slot| {
        let started = start(&**slot, Some(slot), &args, object);
        // After the URI, which scripts take from the first line.
        say_mount_notes(&*slot.get()?);
        let (service, same) = (started?, slot.clone());
        let scrub = |rate| BackgroundScrub::start(move || same.clone().store(), rate);
        let rate = args.scrub_rate.and_then(NonZeroU64::new);
        let _scrub = (args.scrub_rate != Some(0)).then(|| scrub(rate)).transpose()?;
        let (same, pause) = (slot.clone(), BackgroundDefrag::PAUSE);
        let defrag = |rate| BackgroundDefrag::start(move || same.clone().store(), rate, pause);
        let rate = args.defrag_rate.map_or(Some(BackgroundDefrag::RATE), NonZeroU64::new);
        let _defrag = rate.map(defrag).transpose()?;
        service.run(&args, signals)
    })
}

/// For each connection.
const REQUESTS_IN_FLIGHT_TO_A_CLUSTER: usize = 32;

/// Sockets that are listening, and what is offered there.
struct Service<'a> {
    server: Server,
    disks: Disks<'a>,
    /// If only one is served.
    disk: Option<Disk<'a>>,
    /// For other commands, and for Prometheus.
    _others: Vec<bluestore_remote::Server>,
}

/// Listens, gives the object its size, and says what is served where. The store is changed only once
/// the arguments have been checked and the sockets are there. A cluster has no `slot`.
fn start<'a>(
    store: &'a dyn Writable,
    slot: Option<&Arc<Slot>>,
    args: &Args,
    object: Option<ObjectName>,
) -> Result<Service<'a>> {
    let collections: Vec<_> = args.selections.iter().map(|it| &*it.collection).collect();
    let (first, read_only) = (collections[0], args.store.options(Default::default())?.read_only);
    let sizing = match &object {
        Some(object) => sizing(store, object, args.size.as_ref())?,
        None => collections
            .iter()
            .try_for_each(|it| store.stat_collection(it).map(drop))
            .map(|()| None)?,
    };
    let refusal = "--size would create or grow the object, which --read-only forbids";
    ensure!(!read_only || sizing.is_none(), refusal);
    let may_be_mistake = starts_a_path(first) && store.stat_collection(first).is_err();

    // First, since whoever sees the NBD socket may run another command at once.
    let commands = slot.map(|slot| bluestore_remote::Server::start(slot.clone(), &args.store.path));
    let mut others =
        Vec::from_iter(commands.transpose().context("cannot listen for other commands")?);
    let scrapers = args.prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}"))
    });
    let scrapers = scrapers.transpose()?;
    let (server, uri) = listen(args)?;

    sizing.map_or(Ok(()), |transaction| store.commit(first, &transaction))?;
    let (disks, naming) = match collections[..] {
        [only] => (Disks::open(store, only)?, "by its name"),
        _ => (Disks::open_several(store, &collections)?, "as COLLECTION/NAME"),
    };
    let disks = disks.read_only(read_only).sparse(args.sparse);
    let disk = object.as_ref().map(|object| disks.disk(&object.name)).transpose()?;

    let what = match object.as_ref().zip(disk.as_ref()) {
        Some((object, disk)) => format!("{object}, {}", bytes(disk.size())),
        None => {
            format!("each object of {} {naming}", Escaped::new(collections.join(", ").as_bytes()))
        }
    };
    say(format_args!("serving {what}{}, at {uri}", if read_only { ", read-only" } else { "" }));
    if let Some(object) = object.filter(|_| may_be_mistake) {
        say(format_args!("warning: {object} is a new object in the store, not a file"));
    }
    if let Some((slot, listener)) = slot.zip(scrapers) {
        say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        let stats = server.stats();
        let add_nbd = move |metrics: &mut _| stats.add_to(metrics);
        others.push(bluestore_remote::Server::prometheus(slot.clone(), listener, add_nbd)?);
    }
    Ok(Service { server, disks, disk, _others: others })
}

impl Service<'_> {
    fn run(self, args: &Args, signals: Signals) -> Result<()> {
        let (shutdown, mut options) = (self.server.shutdown_handle(), Options::default());
        signals.on_first(UNFLUSHED, move || shutdown.shut_down())?;
        options.allowed_users.clone_from(&args.allow_user);
        if is_cluster(&args.store.path) {
            options.workers = REQUESTS_IN_FLIGHT_TO_A_CLUSTER;
        }
        match &self.disk {
            Some(disk) => Ok(self.server.serve(disk, &options)?),
            None => Ok(self.server.serve_all(&self.disks, &options)?),
        }
    }
}

/// What gives the object the size that was asked for, if it does not have it.
fn sizing(
    store: &dyn Writable,
    object: &ObjectName,
    size: Option<&Size>,
) -> Result<Option<Transaction>> {
    let ObjectName { collection, name } = object;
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
        check_target(object)?;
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
        let refusal = "--allow-user works only on a loopback address: any other is open to all";
        ensure!(args.allow_user.is_empty(), Usage(refusal.into()));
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
