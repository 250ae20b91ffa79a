//! The transmission phase of one connection.
//!
//! The connection's own thread takes [`requests`] and starts them. What ends at once (a write, a
//! cached read) it answers itself, with no hand-off. What has to wait for the device goes to a
//! second thread, which sends those [`replies`] in the order that they become ready.

mod budget;
mod check;
mod replies;
mod requests;
mod status;

use std::sync::atomic::AtomicBool;
use std::{io, thread};

use futures_channel::mpsc;
use socket2::Socket;

use self::budget::Budget;
use self::replies::{Outbox, Output};
use self::requests::Requests;
use crate::Disk;
use crate::negotiation::Terms;

/// Returns when the client has left and nothing of its requests is under way.
pub(crate) fn transmit(
    socket: &Socket,
    disk: &Disk<'_>,
    terms: Terms,
    stopping: &AtomicBool,
) -> io::Result<()> {
    let (budget, output) = (Budget::default(), Output::new(socket, terms.framing));
    // The budget bounds it.
    let (sender, waiting) = mpsc::unbounded();
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("nbd_replies".into());
        thread.spawn_scoped(scope, || output.send_when_ready(waiting))?;
        let outbox = Outbox::new(&output, sender);
        Requests::new(socket, disk, terms, stopping, &budget, outbox).run()
    })
}
