//! `bluestore serve`: objects as disks, over NBD.

mod args;
mod disks;

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore_remote::Server;

pub(crate) use self::args::Args;
use self::disks::{DiskServer, Plan};
use crate::args::store::is_cluster;
use crate::console::signals::Signals;
use crate::console::stderr::say;
use crate::error::Usage;
use crate::mount::notes::say_mount_notes;
use crate::mount::slot::Slot;
use crate::names::Object;

pub(crate) fn run(mut args: Args) -> Result<()> {
    let signals = Signals::block()?;
    let object = args.object()?;
    args.store.hold_mount_notes = true;

    if is_cluster(&args.store.path) {
        ensure!(args.prometheus.is_none(), Usage("--prometheus is for one store".into()));
        return args.store.open(Default::default(), |cluster| {
            Plan::check(&**cluster, &args, object)?.listen()?.serve_until(signals)
        });
    }
    args.store.with_slot(Default::default(), |slot| {
        let started = start(slot, &args, object);
        // After the URI, which scripts take from the first line.
        say_mount_notes(&*slot.get()?);
        let (disks, _servers) = started?;
        disks.serve_until(signals)
    })
}

/// Returns the NBD socket, and the servers for other commands and for Prometheus.
fn start<'a>(
    slot: &'a Arc<Slot>,
    args: &'a Args,
    object: Option<Object>,
) -> Result<(DiskServer<'a>, Vec<Server>)> {
    let plan = Plan::check(&**slot, args, object)?;
    // First, since whoever sees the NBD socket may run another command at once.
    let commands = Server::start(slot.clone(), &args.store.path);
    let mut servers = vec![commands.context("cannot listen for other commands")?];
    let scrapers = args.prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}"))
    });
    let scrapers = scrapers.transpose()?;
    let disks = plan.listen()?;
    if let Some(listener) = scrapers {
        say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        servers.push(Server::prometheus(slot.clone(), listener)?);
    }
    Ok((disks, servers))
}
