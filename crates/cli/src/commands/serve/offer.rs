//! What is served, and at which socket: the same for a store and a cluster.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use bluestore::{Escaped, Limit, Transaction};
use bluestore_nbd::{Disk, Disks, Options, Server};

use super::args::Args;
use crate::args::size::Size;
use crate::console::signals::Signals;
use crate::console::stderr::say;
use crate::console::text::bytes;
use crate::error::Usage;
use crate::names::Object;
use crate::objects::collection::starts_a_path;
use crate::service::client::Client;

/// What the arguments ask for.
pub(super) struct Wish<'a> {
    pub(super) args: &'a Args,
    /// If only one is served.
    pub(super) object: Option<Object>,
    pub(super) read_only: bool,
}

/// A wish that can be met. Nothing has been changed for it yet.
pub(super) struct Checked<'a> {
    wish: &'a Wish<'a>,
    sizing: Option<Transaction>,
    may_be_slip: bool,
}

/// A socket that is listening, and what is offered there.
pub(super) struct Offer<'a> {
    server: Server,
    disks: Disks<'a>,
    disk: Option<Disk<'a>>,
    options: Options,
}

impl Wish<'_> {
    pub(super) fn check(&self, client: &Client<'_>) -> Result<Checked<'_>> {
        let collection = &self.args.selection.collection;
        let may_be_slip = starts_a_path(collection) && !client.collections()?.contains(collection);
        let sizing = match &self.object {
            Some(object) => sizing(client, object, self.args.size.as_ref())?,
            None => client.stat_collection(collection).map(|_| None)?,
        };
        let refusal = "--size would create or grow the object, which --read-only forbids";
        ensure!(!self.read_only || sizing.is_none(), refusal);
        Ok(Checked { wish: self, sizing, may_be_slip })
    }
}

impl Checked<'_> {
    /// Listens, gives the object its size, and says where the disks that `open` gives are served.
    pub(super) fn offer<'a>(
        self,
        client: &Client<'_>,
        open: impl FnOnce() -> Result<Disks<'a>>,
    ) -> Result<Offer<'a>> {
        let Wish { args, object, read_only } = self.wish;
        let (collection, (server, uri)) = (&args.selection.collection, listen(args)?);
        if let Some(transaction) = self.sizing {
            client.commit(collection, &transaction)?;
        }
        let disks = open()?.read_only(*read_only).sparse(args.sparse);
        let disk = object.as_ref().map(|object| disks.disk(&object.name)).transpose()?;

        let access = if *read_only { ", read-only" } else { "" };
        match object.as_ref().zip(disk.as_ref()) {
            Some((object, disk)) => {
                say(format_args!("serving {object}, {}{access}, at {uri}", bytes(disk.size())))
            }
            None => {
                let collection = Escaped::new(collection.as_bytes());
                say(format_args!(
                    "serving each object of {collection} by its name{access}, at {uri}"
                ));
            }
        }
        if let Some(object) = object.as_ref().filter(|_| self.may_be_slip) {
            say(format_args!("warning: {object} is a new object in the store, not a file"));
        }
        let mut options = Options::default();
        options.allowed_users.clone_from(&args.allow_user);
        Ok(Offer { server, disks, disk, options })
    }
}

impl Offer<'_> {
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
    client: &Client<'_>,
    object: &Object,
    size: Option<&Size>,
) -> Result<Option<Transaction>> {
    let Object { collection, name } = object;
    let exists = client.exists(object)?;
    let Some(typed) = size else {
        ensure!(exists, "{object}: no such object; --size creates it");
        return Ok(None);
    };
    let size = typed.bytes();
    Limit::ObjectSize.check(size)?;
    let mut transaction = Transaction::new();
    if exists {
        let old = client.stat(object)?.size;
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
        if !client.collections()?.contains(collection) {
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
