//! `bluestore serve`: objects as disks, over NBD.

mod args;
mod offer;
mod replicated;

use std::net::{Ipv4Addr, TcpListener};

use anyhow::{Context, Result, ensure};
use bluestore_nbd::{Disks, Lender};

pub(crate) use self::args::Args;
use self::offer::{Offer, Wish};
use self::replicated::Replicated;
use crate::console::stderr::say;
use crate::error::Usage;
use crate::mount::notes::say_mount_notes;
use crate::service::client::Client;
use crate::service::signals::Signals;
use crate::service::slot::Slot;
use crate::service::socket::ServiceSocket;
use crate::service::{host, prometheus};

pub(crate) fn run(mut args: Args) -> Result<()> {
    let signals = Signals::block()?;
    let object = match args.selection.is_collection() && args.size.is_none() {
        true => None,
        false => Some(args.selection.clone().into_object()?),
    };
    let read_only = args.store.options(Default::default())?.read_only;
    args.store.hold_mount_notes = true;
    let wish = Wish { args: &args, object, read_only };

    if let Some(cluster) = args.store.cluster()? {
        ensure!(args.prometheus.is_none(), Usage("--prometheus is for one store".into()));
        let client = Client::of_cluster(&cluster, read_only);
        let open = || Ok(Disks::over(Replicated::new(&cluster, &args.selection.collection)));
        return wish.check(&client)?.offer(&client, open)?.serve_until(signals);
    }
    args.store.with_slot(Default::default(), |slot| {
        let started = start(slot, &wish);
        // After the URI, which scripts take from the first line.
        say_mount_notes(&**slot.lend()?);
        let Service { offer, guests, scrapers } = started?;
        prometheus::during(slot, scrapers, || {
            host::during(slot, guests, || offer.serve_until(signals))
        })
    })
}

/// A store's sockets, all listening.
struct Service<'a> {
    offer: Offer<'a>,
    guests: ServiceSocket,
    scrapers: Option<TcpListener>,
}

fn start<'a>(slot: &'a Slot, wish: &Wish<'_>) -> Result<Service<'a>> {
    // Nobody can ask to expand the store yet, so the slot lends it twice.
    let store = slot.lend()?;
    let client = Client::local(&store);
    let checked = wish.check(&client)?;
    // First, since whoever sees the NBD socket may run another command at once.
    let guests = ServiceSocket::listen(slot.path()).context("cannot listen for other commands")?;
    let scrapers = wish.args.prometheus.map(|port| {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
            .with_context(|| format!("cannot listen on port {port}"))
    });
    let scrapers = scrapers.transpose()?;
    let offer =
        checked.offer(&client, || Ok(Disks::open(slot, &wish.args.selection.collection)?))?;
    if let Some(listener) = &scrapers {
        say(format_args!("metrics at http://{}/metrics", listener.local_addr()?));
    }
    Ok(Service { offer, guests, scrapers })
}
