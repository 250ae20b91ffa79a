//! `bluestore serve`: objects as disks, over NBD.

mod args;
mod offer;
mod replicated;

use std::net::{Ipv4Addr, TcpListener};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use bluestore_nbd::Disks;
use bluestore_remote::Server;

pub(crate) use self::args::Args;
use self::offer::{Offer, Wish};
use self::replicated::Replicated;
use crate::args::store::is_cluster;
use crate::console::signals::Signals;
use crate::console::stderr::say;
use crate::error::Usage;
use crate::mount::notes::say_mount_notes;
use crate::mount::slot::Slot;
use crate::service::client::Client;

pub(crate) fn run(mut args: Args) -> Result<()> {
    let signals = Signals::block()?;
    let object = match args.selection.is_collection() && args.size.is_none() {
        true => None,
        false => Some(args.selection.clone().into_object()?),
    };
    let read_only = args.store.options(Default::default())?.read_only;
    args.store.hold_mount_notes = true;
    let wish = Wish { args: &args, object, read_only };

    if is_cluster(&args.store.path) {
        ensure!(args.prometheus.is_none(), Usage("--prometheus is for one store".into()));
        return args.store.with_client(|client| {
            let open =
                || Ok(Disks::over(Replicated::new(client.store, &args.selection.collection)));
            wish.check(client)?.offer(client, open)?.serve_until(signals)
        });
    }
    args.store.with_slot(Default::default(), |slot| {
        let started = start(slot, &wish);
        // After the URI, which scripts take from the first line.
        say_mount_notes(&*slot.get()?);
        let (offer, _servers) = started?;
        offer.serve_until(signals)
    })
}

/// Returns the NBD socket, and the servers for other commands and for Prometheus.
fn start<'a>(slot: &'a Arc<Slot>, wish: &Wish<'_>) -> Result<(Offer<'a>, Vec<Server>)> {
    let client = Client::new(&**slot, false);
    let checked = wish.check(&client)?;
    // First, since whoever sees the NBD socket may run another command at once.
    let commands = Server::start(slot.clone(), &wish.args.store.path);
    let mut servers = vec![commands.context("cannot listen for other commands")?];
    let scrapers = wish.args.prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}"))
    });
    let scrapers = scrapers.transpose()?;
    let offer =
        checked.offer(&client, || Ok(Disks::open(&**slot, &wish.args.selection.collection)?))?;
    if let Some(listener) = scrapers {
        say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
        servers.push(Server::prometheus(slot.clone(), listener)?);
    }
    Ok((offer, servers))
}
