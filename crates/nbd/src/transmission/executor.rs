//! Carries out requests that have been checked.

use std::iter;

use bluestore::Bytes;
use futures_util::TryFutureExt;

use super::budget::Ticket;
use super::replies::Outbox;
use crate::Disk;
use crate::wire::{Answer, Command, Failure, Flags, Request, Run};

pub(super) enum Job<'a> {
    /// Those that arrived together, each with its data.
    Writes(Vec<(Ticket<'a>, Bytes)>),
    Other(Ticket<'a>),
}

/// Each thread that carries out requests has its own.
pub(super) struct Executor<'a> {
    pub(super) disk: &'a Disk<'a>,
    pub(super) outbox: Outbox<'a>,
}

impl<'a> Executor<'a> {
    pub(super) fn run(&mut self, job: Job<'a>) {
        match job {
            Job::Writes(writes) => self.submit_writes(writes),
            Job::Other(ticket) => self.start(ticket),
        }
    }

    /// The loop of a worker thread.
    pub(super) fn work(mut self, jobs: impl IntoIterator<Item = Job<'a>>) {
        for job in jobs {
            self.run(job);
            self.outbox.send();
        }
    }

    fn submit_writes(&mut self, writes: Vec<(Ticket<'a>, Bytes)>) {
        let pieces = writes.iter().map(|(ticket, data)| (ticket.request.offset, data.clone()));
        let together = (writes.len() > 1).then(|| self.disk.write(pieces));
        // A refused transaction changes nothing, and some of its writes may fit on their own.
        let together =
            together.filter(|outcome| outcome.as_ref().err().is_none_or(|it| it.is_timeout));
        for (ticket, data) in writes {
            let alone = || self.disk.write(iter::once((ticket.request.offset, data)));
            let submitted = together.clone().unwrap_or_else(alone);
            self.answer_change(ticket, submitted);
        }
    }

    fn start(&mut self, ticket: Ticket<'a>) {
        let (request, disk) = (ticket.request, self.disk);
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
