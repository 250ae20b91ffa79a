//! The transmission phase of one connection.
//!
//! The connection's own thread takes requests and starts them. What ends at once (a write, a
//! cached read) it answers itself, with no hand-off. What has to wait for the device goes to a
//! second thread, which sends those [`replies`] in the order that they become ready.
//!
//! One read of the socket often brings many requests. The writes among them become one
//! transaction and the replies one send. Neither is ever held back while this thread waits for
//! the client, so a lone request is not delayed.

mod budget;
mod replies;

use std::io::{self, BufReader, Read};
use std::{iter, mem, thread};

use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;
use bluestore_remote::listener::Listener;
use futures_channel::mpsc;
use futures_util::TryFutureExt;
use socket2::Socket;

use self::budget::{Budget, Ticket};
use self::replies::{Outbox, Output};
use crate::negotiation::Negotiated;
use crate::wire::{Answer, Command, Errno, Failure, Flags, MAX_PAYLOAD, Request, Run, violation};
use crate::{Disk, Stats};

/// Returns when the client has left and nothing of its requests is under way.
pub(crate) fn transmit(
    socket: &Socket,
    disk: &Disk<'_>,
    terms: Negotiated,
    listener: &Listener,
    stats: &Stats,
) -> io::Result<()> {
    let (budget, output) = (Budget::default(), Output::new(socket, terms.framing, stats));
    // The budget bounds it.
    let (sender, waiting) = mpsc::unbounded();
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("nbd_replies".into());
        thread.spawn_scoped(scope, || output.send_when_ready(waiting))?;
        let input = BufReader::with_capacity(INPUT_BUFFER, socket);
        let (outbox, writes) = (Outbox::new(&output, sender), Vec::new());
        let mut requests =
            Requests { input, disk, terms, listener, budget: &budget, writes, outbox };
        // However the input ends, the requests before its end are carried out.
        let received = requests.receive_all();
        requests.catch_up();
        received
    })
}

const INPUT_BUFFER: usize = 64 << 10;

struct Requests<'a> {
    input: BufReader<&'a Socket>,
    disk: &'a Disk<'a>,
    terms: Negotiated,
    listener: &'a Listener,
    budget: &'a Budget,
    /// Received, and not yet submitted.
    writes: Vec<(Ticket<'a>, Bytes)>,
    outbox: Outbox<'a>,
}

impl<'a> Requests<'a> {
    fn receive_all(&mut self) -> io::Result<()> {
        loop {
            let mut header = [0; Request::LEN];
            self.receive(&mut header)?;
            let request = Request::parse(&header)?;
            if request.command == Command::Disconnect {
                return Ok(());
            }
            let ticket = self.admit(request);
            if request.command == Command::Write {
                self.receive_write(ticket)?;
            } else {
                self.submit_writes();
                self.start(ticket);
            }
            if self.outbox.is_full() {
                self.outbox.send();
            }
        }
    }

    fn receive(&mut self, bytes: &mut [u8]) -> io::Result<()> {
        if self.input.buffer().len() < bytes.len() {
            self.catch_up();
        }
        self.input.read_exact(bytes)
    }

    fn admit(&mut self, request: Request) -> Ticket<'a> {
        self.budget.try_admit(request).unwrap_or_else(|| {
            self.catch_up();
            self.budget.admit(request)
        })
    }

    /// Does all that was held back for a batch.
    fn catch_up(&mut self) {
        self.submit_writes();
        self.outbox.send();
    }

    /// Which requests are refused, and with which error.
    fn check(&self, request: &Request) -> Result<(), Failure> {
        use Command::{BlockStatus, Disconnect, Flush, Read, Trim, Unknown, Write, WriteZeroes};
        let refuse = |errno, why: &str| Err(Failure::new(errno, why));
        let past_end = request.range().end > self.disk.size();
        match request.command {
            _ if self.listener.is_stopping() => {
                refuse(Errno::Shutdown, "the server is shutting down")
            }
            Unknown(number) => refuse(Errno::Invalid, &format!("unknown command {number}")),
            _ if request.has_stray_flags() => {
                refuse(Errno::Invalid, "a flag does not fit the command")
            }
            Flush | Disconnect => Ok(()),
            Read | Write if request.len > MAX_PAYLOAD => refuse(Errno::Invalid, &too_long(request)),
            Write | WriteZeroes | Trim if self.disk.is_read_only() => {
                refuse(Errno::NotPermitted, "the disk is read-only")
            }
            Write | WriteZeroes if past_end => refuse(Errno::NoSpace, "past the end of the disk"),
            _ if past_end => refuse(Errno::Invalid, "past the end of the disk"),
            WriteZeroes if request.has(Flags::NO_HOLE) && request.has(Flags::FAST_ZERO) => {
                refuse(Errno::NotSupported, "only a hole is faster than a write")
            }
            BlockStatus if !self.terms.allocation => {
                refuse(Errno::Invalid, "no context is selected")
            }
            BlockStatus if request.len == 0 => {
                refuse(Errno::Invalid, "an empty range has no status")
            }
            Read | Write | WriteZeroes | Trim | BlockStatus => Ok(()),
        }
    }

    fn receive_write(&mut self, ticket: Ticket<'a>) -> io::Result<()> {
        let request = ticket.request;
        if request.len > MAX_PAYLOAD {
            // The next request may be gigabytes away, if there is one.
            self.outbox.put(ticket, Err(Failure::new(Errno::Invalid, too_long(&request))));
            return Err(violation(too_long(&request)));
        }
        // Even one to be refused is read first: clients expect no reply while they are sending.
        let mut data = AlignedBuf::zeroed(request.len as usize);
        self.receive(&mut data)?;
        match self.check(&request) {
            Ok(()) => self.writes.push((ticket, data.freeze())),
            Err(failure) => self.outbox.put(ticket, Err(failure)),
        }
        Ok(())
    }

    fn submit_writes(&mut self) {
        let writes = mem::take(&mut self.writes);
        let pieces = writes.iter().map(|(ticket, data)| (ticket.request.offset, data.clone()));
        let together = writes.len() > 1 && self.disk.write(pieces).is_ok();
        for (ticket, data) in writes {
            // A refused transaction changes nothing, and some of its writes may fit on their own.
            let alone = || self.disk.write(iter::once((ticket.request.offset, data)));
            let submitted = if together { Ok(()) } else { alone() };
            self.answer_change(ticket, submitted);
        }
    }

    fn start(&mut self, ticket: Ticket<'a>) {
        let (request, disk) = (ticket.request, self.disk);
        if let Err(failure) = self.check(&request) {
            return self.outbox.put(ticket, Err(failure));
        }
        match request.command {
            Command::Read | Command::BlockStatus if self.outbox.is_broken() => {}
            Command::Read => {
                self.outbox.put_when_ready(ticket, disk.read(request.range()).map_ok(Answer::Data));
            }
            Command::Flush => self.answer_when_durable(ticket),
            Command::WriteZeroes if request.has(Flags::NO_HOLE) => {
                self.answer_change(ticket, disk.fill_with_zeros(request.range()));
            }
            Command::WriteZeroes | Command::Trim => {
                self.answer_change(ticket, disk.punch(request.range()));
            }
            Command::BlockStatus => self.outbox.put(ticket, block_status(disk, &request)),
            Command::Write | Command::Disconnect | Command::Unknown(_) => {
                unreachable!("these are dealt with or refused before")
            }
        }
    }

    fn answer_change(&mut self, ticket: Ticket<'a>, submitted: Result<(), Failure>) {
        match submitted {
            Ok(()) if ticket.request.has(Flags::FUA) => self.answer_when_durable(ticket),
            _ => self.outbox.put(ticket, submitted.map(|()| Answer::Done)),
        }
    }

    fn answer_when_durable(&mut self, ticket: Ticket<'a>) {
        self.outbox.put_when_ready(ticket, self.disk.durable().map_ok(|()| Answer::Done));
    }
}

fn too_long(request: &Request) -> String {
    format!("a request of {} bytes is over the limit of {MAX_PAYLOAD}", request.len)
}

/// A reply ends after this many runs of data, and the client asks again from there.
const MAX_EXTENTS: usize = 512;

/// `base:allocation`: which parts of the disk are holes.
fn block_status(disk: &Disk<'_>, request: &Request) -> Result<Answer, Failure> {
    let (range, only_one) = (request.range(), request.has(Flags::ONLY_ONE));
    let limit = if only_one { 1 } else { MAX_EXTENTS };
    let extents = disk.extents(range.clone(), limit)?;

    // Every run lies within the request, so its length fits.
    let hole = |start: u64, end: u64| (start < end).then(|| Run::Hole((end - start) as u32));
    let (mut runs, mut next) = (Vec::new(), range.start);
    for extent in &extents {
        runs.extend(hole(next, extent.start));
        runs.push(Run::Data((extent.end - extent.start) as u32));
        next = extent.end;
    }
    // At the limit, nothing is known of what follows.
    if extents.len() < limit {
        runs.extend(hole(next, range.end));
    }
    if only_one {
        runs.truncate(1);
    }
    Ok(Answer::Status(runs))
}
