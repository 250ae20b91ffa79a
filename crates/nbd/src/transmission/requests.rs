//! Taking requests from the socket and starting them.
//!
//! One read of the socket often brings many requests. The writes among them become one
//! transaction and the replies one send. Neither is ever held back while this thread waits for
//! the client, so a lone request is not delayed.

use std::io::{self, BufReader, Read};
use std::sync::atomic::{AtomicBool, Ordering};
use std::{iter, mem};

use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;
use futures_util::TryFutureExt;
use socket2::Socket;

use super::budget::{Budget, Ticket};
use super::check::{check, too_long};
use super::replies::Outbox;
use super::status::block_status;
use crate::Disk;
use crate::negotiation::Terms;
use crate::wire::{Answer, Command, Errno, Failure, Flags, MAX_PAYLOAD, Request, violation};

const INPUT_BUFFER: usize = 64 << 10;

pub(super) struct Requests<'a> {
    input: BufReader<&'a Socket>,
    disk: &'a Disk<'a>,
    terms: Terms,
    stopping: &'a AtomicBool,
    budget: &'a Budget,
    /// Received, and not yet submitted.
    writes: Vec<(Ticket<'a>, Bytes)>,
    outbox: Outbox<'a>,
}

impl<'a> Requests<'a> {
    pub(super) fn new(
        socket: &'a Socket,
        disk: &'a Disk<'a>,
        terms: Terms,
        stopping: &'a AtomicBool,
        budget: &'a Budget,
        outbox: Outbox<'a>,
    ) -> Self {
        let input = BufReader::with_capacity(INPUT_BUFFER, socket);
        Self { input, disk, terms, stopping, budget, writes: Vec::new(), outbox }
    }

    /// However the input ends, the requests before its end are carried out.
    pub(super) fn run(mut self) -> io::Result<()> {
        let received = self.receive_all();
        self.catch_up();
        received
    }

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

    fn check(&self, request: &Request) -> Result<(), Failure> {
        if self.stopping.load(Ordering::Relaxed) {
            return Err(Failure::new(Errno::Shutdown, "the server is shutting down"));
        }
        check(request, self.disk, self.terms)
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
