//! The driver against a kernel that takes every liberty that it is allowed.

use std::os::unix::fs::FileExt;

use fastrand::Rng;
use nix::errno::Errno;
use nix::libc::iovec;

use super::blocking::Blocking;
use super::transfer::{Event, Queue, Transfer};
use super::*;
use crate::{DeviceKind, Geometry, IoContext, Request};

const DEPTH: usize = 4;
const SIZE: usize = 64 << 10;

/// Accepts part of each batch, and ends transfers late, out of order, short or not at all.
struct Unruly {
    real: Blocking,
    rng: Rng,
    in_flight: Vec<(usize, Transfer)>,
    /// A transfer at this offset fails with ENOSPC.
    full_at: Option<u64>,
}

impl Queue for Unruly {
    fn depth(&self) -> usize {
        DEPTH
    }

    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize> {
        assert!(self.in_flight.len() + transfers.len() <= DEPTH);
        let accepted = match self.rng.u8(..8) {
            0 => return Err(Errno::EAGAIN),
            1 => return Err(Errno::EINTR),
            _ => self.rng.usize(1..=transfers.len()),
        };
        for &(id, Transfer { direction, offset, segments, .. }) in &transfers[..accepted] {
            let total: usize = segments.iter().map(|segment| segment.iov_len).sum();
            let mut left = if self.rng.bool() { total } else { self.rng.usize(1..=total) };
            let prefix = segments.iter().map(|&iovec { iov_base, iov_len }| {
                let len = iov_len.min(left);
                left -= len;
                std::ptr::slice_from_raw_parts_mut(iov_base.cast(), len)
            });
            Transfer::split(*direction, *offset, prefix, |short| self.in_flight.push((id, short)));
        }
        Ok(accepted)
    }

    fn reap(&mut self, wanted: usize, events: &mut Vec<Event>) -> nix::Result<()> {
        assert!(wanted <= self.in_flight.len(), "a real queue would wait for ever");
        self.rng.shuffle(&mut self.in_flight);
        for (id, transfer) in self.in_flight.split_off(self.rng.usize(..=self.in_flight.len())) {
            let errno = match self.rng.u8(..10) {
                _ if self.full_at == Some(transfer.offset) => Errno::ENOSPC,
                0 => Errno::EAGAIN,
                1 => Errno::EINTR,
                _ => {
                    // SAFETY: the driver keeps the memory until it gets this event.
                    unsafe { self.real.submit(&[(id, &transfer)]) }?;
                    self.real.reap(1, events)?;
                    continue;
                }
            };
            events.push(Event { id, outcome: Err(errno) });
        }
        Ok(())
    }
}

fn unruly(seed: u64, full_at: Option<u64>) -> (Driver<()>, Arc<File>) {
    let file = Arc::new(tempfile::tempfile().unwrap());
    file.set_len(SIZE as u64).unwrap();
    let (real, rng) = (Blocking::new(file.clone()), Rng::with_seed(seed));
    (Driver::new(Box::new(Unruly { real, rng, in_flight: Vec::new(), full_at })), file)
}

fn requests(io: IoContext) -> Vec<Request> {
    io.into_requests(Geometry::new(SIZE as u64, 512, DeviceKind::Flash).unwrap()).unwrap()
}

/// Writes random bytes everywhere, as 32 requests of four buffers each, the last request first.
fn write_everything(seed: u64) -> (Vec<Request>, Vec<u8>) {
    let mut data = vec![0; SIZE];
    Rng::with_seed(seed).fill(&mut data);
    let mut io = IoContext::new();
    for start in (0..SIZE).step_by(2048).rev() {
        for at in (start..start + 2048).step_by(512) {
            io.write(at as u64, data[at..at + 512].to_vec().into());
        }
    }
    (requests(io), data)
}

fn contents(file: &File) -> Vec<u8> {
    let mut contents = vec![0; SIZE];
    file.read_exact_at(&mut contents, 0).unwrap();
    contents
}

#[test]
fn short_transfers_partial_submits_and_interruptions_lose_no_byte() {
    for seed in 0..40 {
        let (mut driver, file) = unruly(seed, None);
        let (writes, data) = write_everything(seed);
        driver.run(writes).outcome.unwrap();
        assert!(contents(&file) == data, "seed {seed}");

        let mut reads = IoContext::new();
        (0..SIZE).step_by(2048).for_each(|at| reads.read(at as u64, 2048));
        let buffers = driver.run(requests(reads)).outcome.unwrap();
        assert!(buffers.iter().map(|buffer| &buffer[..]).eq(data.chunks(2048)), "seed {seed}");
    }
}

#[test]
fn a_failure_is_reported_only_when_every_other_request_has_ended() {
    let first_request = SIZE - 2048;
    let (mut driver, file) = unruly(1, Some(first_request as u64));
    let (writes, data) = write_everything(1);
    let finished = driver.run(writes);
    let error = finished.outcome.unwrap_err();
    assert!(matches!(error, Error::Write { offset, .. } if offset == first_request as u64));
    assert!(error.is_no_space() && finished.wrote);
    assert!(contents(&file)[..first_request] == data[..first_request]);
}

/// A queue that gives the same answer to every `submit`, and cannot be reaped.
struct Broken(nix::Result<usize>);

impl Queue for Broken {
    fn depth(&self) -> usize {
        DEPTH
    }

    unsafe fn submit(&mut self, _: &[(usize, &Transfer)]) -> nix::Result<usize> {
        self.0
    }

    fn reap(&mut self, _: usize, _: &mut Vec<Event>) -> nix::Result<()> {
        Err(Errno::EINVAL)
    }
}

#[test]
fn a_refused_submit_fails_its_job() {
    let mut driver = Driver::new(Box::new(Broken(Err(Errno::EBADF))));
    assert!(matches!(driver.run(write_everything(0).0).outcome, Err(Error::Write { .. })));
    assert!(driver.is_idle());
}

#[test]
fn a_queue_that_cannot_be_reaped_fails_every_job_instead_of_hanging() {
    let mut driver = Driver::new(Box::new(Broken(Ok(1))));
    for _ in 0..2 {
        assert!(matches!(driver.run(write_everything(0).0).outcome, Err(Error::Queue(_))));
    }
}
