//! The transmission phase of one connection.
//!
//! The connection's own thread takes requests and starts them. What ends at once (a write, a
//! cached read) it answers itself, with no hand-off. What has to wait for the device goes to a
//! second thread, which sends those [`replies`] in the order that they become ready.
//!
//! One read of the socket often brings many requests. The writes among them become one
//! transaction and the replies one send. Neither is ever held back while this thread waits for
//! the client, so a lone request is not delayed.
//!
//! A store in another process makes each call wait. For that a connection can have
//! [workers](crate::Options::workers), which carry out its requests side by side.

mod budget;
mod executor;
mod replies;

use std::io::{self, BufReader, Read};
use std::{iter, mem, thread};

use bluestore::Bytes;
use bluestore::blockdev::AlignedBuf;
use bluestore_remote::listener::Listener;
use crossbeam::channel::{self, SendError, Sender};
use futures_channel::mpsc;
use socket2::Socket;

use self::budget::{Budget, Ticket};
use self::executor::{Executor, Job};
use self::replies::{Outbox, Output};
use crate::negotiation::Negotiated;
use crate::wire::{Command, Errno, Failure, Flags, MAX_PAYLOAD, Request, violation};
use crate::{Disk, Stats};

/// Returns when the client has left and nothing of its requests is under way.
pub(crate) fn transmit(
    socket: &Socket,
    disk: &Disk<'_>,
    terms: Negotiated,
    listener: &Listener,
    stats: &Stats,
    worker_count: usize,
) -> io::Result<()> {
    let (budget, output) = (&Budget::default(), &Output::new(socket, terms.framing, stats));
    // The budget bounds both.
    let ((sender, waiting), (workers, jobs)) = (mpsc::unbounded(), channel::unbounded());
    thread::scope(|scope| {
        let thread = thread::Builder::new().name("nbd_replies".into());
        thread.spawn_scoped(scope, || output.send_when_ready(waiting))?;
        let executor = move || Executor { disk, outbox: Outbox::new(output, sender.clone()) };
        for jobs in iter::repeat_n(jobs, worker_count) {
            let (thread, executor) = (thread::Builder::new().name("nbd_worker".into()), executor());
            thread.spawn_scoped(scope, || executor.work(jobs))?;
        }
        let (input, own) = (BufReader::with_capacity(INPUT_BUFFER, socket), executor());
        let mut requests =
            Requests { input, terms, listener, budget, writes: Vec::new(), own, workers };
        // However the input ends, the requests before its end are carried out.
        let received = requests.receive_all();
        requests.catch_up();
        received
    })
}

const INPUT_BUFFER: usize = 64 << 10;

struct Requests<'a> {
    input: BufReader<&'a Socket>,
    terms: Negotiated,
    listener: &'a Listener,
    budget: &'a Budget,
    /// Received, and not yet submitted.
    writes: Vec<(Ticket<'a>, Bytes)>,
    own: Executor<'a>,
    workers: Sender<Job<'a>>,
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
            if self.own.outbox.is_full() {
                self.own.outbox.send();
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
        self.own.outbox.send();
    }

    /// Which requests are refused, and with which error.
    fn check(&self, request: &Request) -> Result<(), Failure> {
        use Command::{BlockStatus, Disconnect, Flush, Read, Trim, Unknown, Write, WriteZeroes};
        let refuse = |errno, why: &str| Err(Failure::new(errno, why));
        let past_end = request.range().end > self.own.disk.size();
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
            Write | WriteZeroes | Trim if self.own.disk.is_read_only() => {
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
            self.own.outbox.put(ticket, Err(Failure::new(Errno::Invalid, too_long(&request))));
            return Err(violation(too_long(&request)));
        }
        // Even one to be refused is read first: clients expect no reply while they are sending.
        let mut data = AlignedBuf::zeroed(request.len as usize);
        self.receive(&mut data)?;
        match self.check(&request) {
            Ok(()) => self.writes.push((ticket, data.freeze())),
            Err(failure) => self.own.outbox.put(ticket, Err(failure)),
        }
        Ok(())
    }

    fn submit_writes(&mut self) {
        if !self.writes.is_empty() {
            let writes = mem::take(&mut self.writes);
            self.dispatch(Job::Writes(writes));
        }
    }

    fn start(&mut self, ticket: Ticket<'a>) {
        match self.check(&ticket.request) {
            Ok(()) => self.dispatch(Job::Other(ticket)),
            Err(failure) => self.own.outbox.put(ticket, Err(failure)),
        }
    }

    fn dispatch(&mut self, job: Job<'a>) {
        // Without workers, nobody is there to receive it.
        if let Err(SendError(job)) = self.workers.send(job) {
            self.own.run(job);
        }
    }
}

fn too_long(request: &Request) -> String {
    format!("a request of {} bytes is over the limit of {MAX_PAYLOAD}", request.len)
}
