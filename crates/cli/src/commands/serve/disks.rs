//! What is served, and at which socket: the same for a store and a cluster.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{Escaped, Limit, Transaction, Writable};
use bluestore_nbd::{Disk, Disks, Options, Server};

use super::args::Args;
use crate::args::size::Size;
use crate::console::signals::Signals;
use crate::console::stderr::say;
use crate::console::text::bytes;
use crate::error::Usage;
use crate::names::{Object, starts_a_path};

/// What the arguments ask for, which can be done. Nothing has been changed for it yet.
pub(super) struct Plan<'a> {
    store: &'a dyn Writable,
    args: &'a Args,
    /// If only one is served.
    object: Option<Object>,
    sizing: Option<Transaction>,
    read_only: bool,
}

/// A socket that is listening, and what is offered there.
pub(super) struct DiskServer<'a> {
    server: Server,
    disks: Disks<'a>,
    disk: Option<Disk<'a>>,
    options: Options,
}

impl<'a> Plan<'a> {
    pub(super) fn check(
        store: &'a dyn Writable,
        args: &'a Args,
        object: Option<Object>,
    ) -> Result<Self> {
        let read_only = args.store.options(Default::default())?.read_only;
        let sizing = match &object {
            Some(object) => sizing(store, object, args.size.as_ref())?,
            None => {
                args.collections().try_for_each(|name| store.stat_collection(name).map(drop))?;
                None
            }
        };
        let refusal = "--size would create or grow the object, which --read-only forbids";
        ensure!(!read_only || sizing.is_none(), refusal);
        Ok(Self { store, args, object, sizing, read_only })
    }

    /// Listens, gives the object its size, and says what is served where.
    pub(super) fn listen(self) -> Result<DiskServer<'a>> {
        let Self { store, args, object, sizing, read_only } = self;
        let collections: Vec<_> = args.collections().collect();
        let first = collections[0];
        let may_be_slip = starts_a_path(first) && store.stat_collection(first).is_err();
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
                let names = collections.join(", ");
                format!("each object of {} {naming}", Escaped::new(names.as_bytes()))
            }
        };
        say(format_args!("serving {what}{}, at {uri}", if read_only { ", read-only" } else { "" }));
        if let Some(object) = object.filter(|_| may_be_slip) {
            say(format_args!("warning: {object} is a new object in the store, not a file"));
        }
        let mut options = Options::default();
        options.allowed_users.clone_from(&args.allow_user);
        Ok(DiskServer { server, disks, disk, options })
    }
}

impl DiskServer<'_> {
    pub(super) fn serve_until(self, signals: Signals) -> Result<()> {
        let Self { server, disks, disk, options } = self;
        let shutdown = server.shutdown_handle();
        signals.on_first(move || shutdown.shut_down())?;
        match disk {
            Some(disk) => Ok(server.serve(&disk, &options)?),
            None => Ok(server.serve_all(&disks, &options)?),
        }
    }
}

/// What gives the object the size that was asked for, if it does not have it.
fn sizing(
    store: &dyn Writable,
    object: &Object,
    size: Option<&Size>,
) -> Result<Option<Transaction>> {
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
