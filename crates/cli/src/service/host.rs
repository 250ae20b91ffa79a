//! Lets other commands, the *guests*, use a store that this process has mounted.

use std::io;
use std::net::Shutdown;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Weak};
use std::thread;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::listener::Listener;
use super::protocol::{self, Answer, Opening, Reply};
use super::session::Session;
use super::slot::Slot;
use super::socket;
use crate::console::failure;

/// Each has a thread. Further ones are turned away, and find the store locked.
const MAX_GUESTS: usize = 256;

/// The guests that are connected. `None` once they have been sent away.
struct Guests(Mutex<Option<Vec<Weak<UnixStream>>>>);

impl Guests {
    fn admit(&self, stream: UnixStream) -> Option<Arc<UnixStream>> {
        let mut guests = self.0.lock();
        let (guests, stream) = (guests.as_mut()?, Arc::new(stream));
        guests.retain(|guest| guest.strong_count() > 0);
        (guests.len() < MAX_GUESTS).then(|| guests.push(Arc::downgrade(&stream))).map(|()| stream)
    }

    /// Their commands fail, and what they have not finished is abandoned.
    fn send_away(&self) {
        let guests = self.0.lock().take().into_iter().flatten();
        guests.filter_map(|guest| guest.upgrade()).for_each(|it| drop(it.shutdown(Shutdown::Both)));
    }
}

/// Takes guests while `work` runs, and then sends them away.
pub(crate) fn during<T>(
    slot: &Slot,
    listener: Option<UnixListener>,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let Some(listener) = &listener.map(Listener::new) else { return work() };
    let guests = &Guests(Some(Vec::new()).into());
    thread::scope(|scope| {
        let _open = listener.open();
        let admit = move || {
            for stream in listener.incoming().filter_map(|socket| guests.admit(socket.into())) {
                // Whatever goes wrong with a guest's connection is the guest's to report.
                let thread = thread::Builder::new().name("guest".into());
                drop(thread.spawn_scoped(scope, move || drop(attend(slot, &stream))));
            }
        };
        let thread = thread::Builder::new().name("host".into());
        thread.spawn_scoped(scope, admit).context("cannot start a thread")?;
        let outcome = work();
        guests.send_away();
        outcome
    })
}

fn attend(slot: &Slot, stream: &UnixStream) -> Result<()> {
    if !socket::greet(stream)? {
        return Ok(());
    }
    match protocol::receive(stream)? {
        Opening::Expand(size) => Ok(answer(stream, slot.expand(size).map(Reply::Expanded))?),
        Opening::Session { read_only } => slot.stay(|store| {
            answer(stream, Ok(Reply::Welcome { db_device: slot.db_device(store) }))?;
            let mut session = Session::new(store, read_only);
            loop {
                answer(stream, session.handle(protocol::receive(stream)?))?;
            }
        }),
    }
}

fn answer(stream: &UnixStream, outcome: Result<Reply>) -> io::Result<()> {
    let answer: Answer = outcome.map_err(|error| failure::tell(&error));
    protocol::send(stream, &answer)
}
