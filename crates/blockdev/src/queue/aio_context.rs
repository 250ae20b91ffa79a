//! Kernel AIO contexts, reused across devices.
//!
//! `io_destroy` waits for RCU grace periods, tens of milliseconds for each context. So an idle
//! context is kept for the next device, and the kernel ends them all together at exit.

use std::ffi::{c_uint, c_ulong};
use std::process;

use nix::errno::Errno;
use nix::libc;
use parking_lot::Mutex;

use crate::error::cause;
use crate::{Error, Result};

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
