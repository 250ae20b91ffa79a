//! Lets other commands, the *guests*, use a store that this process has mounted.

use std::io;

use anyhow::Result;
use socket2::Socket;

use super::access;
use super::listener::{Listener, Peer};
use super::protocol::{self, Answer, Opening, Reply, Request};
use super::session::Session;
use super::slot::Slot;
use super::socket::{self, ServiceSocket};
use crate::console::failure;
use crate::files::identity::Identity;

/// Each has a thread. Further ones are turned away, and find the store locked.
const MAX_GUESTS: usize = 256;

/// Takes guests while `work` runs. Then their commands fail, and what they have not finished is
/// abandoned.
pub(crate) fn during<T>(
    slot: &Slot,
    ServiceSocket { socket, device }: ServiceSocket,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let is_allowed = socket::is_own_user;
    let listener = Listener { socket, name: "host", max_peers: MAX_GUESTS, is_allowed };
    listener.during(&|guest| attend(slot, &device, guest), work)
}

fn attend(slot: &Slot, device: &Identity, guest: &Peer) -> Result<()> {
    let socket = &guest.socket;
    if !socket::greet(socket)? {
        return Ok(());
    }
    let (access, opening) = (access::verify(socket, device)?, protocol::receive(socket)?);
    guest.set_active();
    match opening {
        Opening::Expand(size) => {
            let expanded = access.check_writable().and_then(|()| slot.expand(size));
            Ok(answer(socket, expanded.map(Reply::Expanded))?)
        }
        Opening::Session { read_only } => slot.stay(|store| {
            answer(socket, Ok(Reply::Welcome { db_device: slot.db_device(store) }))?;
            let mut session = Session::new(store, read_only);
            loop {
                let request = protocol::receive(socket)?;
                // A read-only session refuses by itself, as a read-only mount does.
                let allowed = match request {
                    Request::Change(_) if !read_only => access.check_writable(),
                    _ => Ok(()),
                };
                answer(socket, allowed.and_then(|()| session.handle(request)))?;
            }
        }),
    }
}

fn answer(socket: &Socket, outcome: Result<Reply>) -> io::Result<()> {
    let answer: Answer = outcome.map_err(|error| failure::tell(&error));
    protocol::send(socket, &answer)
}
