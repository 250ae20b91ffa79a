//! Linux kernel AIO. The structures are those of `linux/aio_abi.h`.
//!
//! Contexts are reused across devices.
//! `io_destroy` waits for RCU grace periods, tens of milliseconds for each context. So an idle
//! context is kept for the next device, and the kernel ends them all together at exit.

use std::ffi::{c_uint, c_ulong};
use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::{process, ptr};

use nix::errno::Errno;
use nix::libc::{self, c_long};
use nix::sys::eventfd::EventFd;
use parking_lot::Mutex;

use super::transfer::{Direction, Event, Queue, Transfer};
use crate::error::cause;
use crate::{Error, Result};

const IOCB_CMD_PREADV: u16 = 7;
const IOCB_CMD_PWRITEV: u16 = 8;
const IOCB_FLAG_RESFD: u32 = 1;

#[derive(Default)]
#[repr(C)]
struct Iocb {
    data: u64,
    /// Two fields whose order depends on endianness. Both are zero.
    key_and_rw_flags: u64,
    opcode: u16,
    priority: i16,
    fd: u32,
    iovecs: u64,
    iovec_count: u64,
    offset: i64,
    reserved: u64,
    flags: u32,
    result_fd: u32,
}

#[derive(Clone, Default)]
#[repr(C)]
struct IoEvent {
    data: u64,
    iocb: u64,
    result: i64,
    result2: i64,
}

const _: () = assert!(size_of::<Iocb>() == 64 && size_of::<IoEvent>() == 32);

pub(super) struct Aio {
    context: Lease,
    file: Arc<File>,
    bell: Option<Arc<EventFd>>,
    ended: Vec<IoEvent>,
}

impl Aio {
    pub(super) fn new(file: Arc<File>, depth: usize, bell: Option<Arc<EventFd>>) -> Result<Self> {
        let context = Lease::new(depth)?;
        Ok(Self { context, file, bell, ended: vec![IoEvent::default(); depth] })
    }

    fn iocb(&self, id: usize, transfer: &Transfer) -> Iocb {
        let (flags, result_fd) = match &self.bell {
            Some(bell) => (IOCB_FLAG_RESFD, bell.as_raw_fd() as u32),
            None => (0, 0),
        };
        Iocb {
            data: id as u64,
            opcode: match transfer.direction {
                Direction::Read => IOCB_CMD_PREADV,
                Direction::Write => IOCB_CMD_PWRITEV,
            },
            fd: self.file.as_raw_fd() as u32,
            iovecs: transfer.segments.as_ptr().expose_provenance() as u64,
            iovec_count: transfer.segments.len() as u64,
            offset: transfer.offset as i64,
            flags,
            result_fd,
            ..Iocb::default()
        }
    }
}

impl Queue for Aio {
    fn depth(&self) -> usize {
        self.context.depth()
    }

    unsafe fn submit(&mut self, transfers: &[(usize, &Transfer)]) -> nix::Result<usize> {
        let mut iocbs: Vec<_> = transfers.iter().map(|&(id, each)| self.iocb(id, each)).collect();
        let list: Vec<*mut Iocb> = iocbs.iter_mut().map(ptr::from_mut).collect();
        let (context, count) = (self.context.id(), list.len() as c_long);
        // SAFETY: the kernel is done with the iocbs when the call returns, and our caller keeps
        // the memory that they name valid.
        let started = unsafe { libc::syscall(libc::SYS_io_submit, context, count, list.as_ptr()) };
        let started = Errno::result(started)? as usize;
        self.context.in_flight += started;
        Ok(started)
    }

    fn reap(&mut self, wanted: usize, events: &mut Vec<Event>) -> nix::Result<()> {
        let no_timeout = ptr::null::<libc::timespec>();
        // SAFETY: the kernel writes at most `ended.len()` events.
        let count = unsafe {
            libc::syscall(
                libc::SYS_io_getevents,
                self.context.id(),
                wanted as c_long,
                self.ended.len() as c_long,
                self.ended.as_mut_ptr(),
                no_timeout,
            )
        };
        let count = match Errno::result(count) {
            Err(Errno::EINTR) => 0,
            count => count? as usize,
        };
        self.context.in_flight -= count;
        events.extend(self.ended[..count].iter().map(|it| Event::from_kernel(it.data, it.result)));
        Ok(())
    }
}

/// Idle contexts count against `fs.aio-max-nr`, so their total depth is bounded.
const MAX_IDLE_DEPTH: usize = 4096;

static IDLE: Mutex<Vec<Context>> = Mutex::new(Vec::new());

#[derive(Clone, Copy)]
struct Context {
    id: c_ulong,
    depth: usize,
    /// A forked child inherits the list of idle contexts, but not the contexts.
    process: u32,
}

/// The use of a context, until this is dropped.
pub(super) struct Lease {
    context: Context,
    /// Submitted and not yet reaped. A context with any is not fit for another user.
    pub(super) in_flight: usize,
}

impl Lease {
    pub(super) fn new(depth: usize) -> Result<Self> {
        let process = process::id();
        let mut idle = IDLE.lock();
        idle.retain(|context| context.process == process);
        let reused = idle.iter().position(|context| context.depth == depth);
        let reused = reused.map(|index| idle.swap_remove(index));
        drop(idle);
        let context = match reused {
            Some(context) => context,
            None => Context { id: io_setup(depth)?, depth, process },
        };
        Ok(Self { context, in_flight: 0 })
    }

    pub(super) fn id(&self) -> c_ulong {
        self.context.id
    }

    pub(super) fn depth(&self) -> usize {
        self.context.depth
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let mut idle = IDLE.lock();
        let idle_depth: usize = idle.iter().map(|context| context.depth).sum();
        if self.in_flight == 0 && idle_depth + self.depth() <= MAX_IDLE_DEPTH {
            idle.push(self.context);
        } else {
            drop(idle);
            // SAFETY: the context is ours, and this is its last use.
            unsafe { libc::syscall(libc::SYS_io_destroy, self.id()) };
        }
    }
}

fn io_setup(depth: usize) -> Result<c_ulong> {
    // The kernel doubles the depth in 32 bits, so a larger one could wrap round to a small one.
    let slots = i32::try_from(depth).map_err(|_| Error::AioLimit { depth })? as c_uint;
    let mut id: c_ulong = 0;
    // SAFETY: `id` is writable and zero, as the call requires.
    match Errno::result(unsafe { libc::syscall(libc::SYS_io_setup, slots, &raw mut id) }) {
        Ok(_) => Ok(id),
        // EINVAL is for a depth past the kernel's fixed limit.
        Err(Errno::EAGAIN | Errno::EINVAL) => Err(Error::AioLimit { depth }),
        Err(errno) => Err(Error::Queue(cause(errno))),
    }
}
