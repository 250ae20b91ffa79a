//! Private queues for `run`, whose caller submits and reaps without waking another thread.

use std::fs::File;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::queue::{Driver, Finished};
use crate::{Backend, Request};

/// Callers beyond this many at once take their requests one at a time. Between them they keep the
/// device busy anyway.
const MAX_LANES: usize = 16;

pub(super) struct Lanes {
    file: Arc<File>,
    backend: Backend,
    depth: usize,
    pool: Mutex<Pool>,
}

#[derive(Default)]
struct Pool {
    idle: Vec<Driver<()>>,
    /// Failed attempts count too, so that a kernel with no queues to spare is not asked for ever.
    attempts: usize,
}

impl Lanes {
    pub(super) fn new(file: Arc<File>, backend: Backend, depth: usize) -> Self {
        Self { file, backend, depth, pool: Mutex::default() }
    }

    pub(super) fn run(&self, requests: Vec<Request>) -> Finished<()> {
        let lane = match requests[..] {
            // A plain call is the quickest: the kernel ends an asynchronous write on a thread of its own.
            [] | [_] => None,
            _ => self.take(),
        };
        let Some(mut lane) = lane else {
            return Driver::blocking(self.file.clone()).run(requests);
        };
        let finished = lane.run(requests);
        self.pool.lock().idle.push(lane);
        finished
    }

    fn take(&self) -> Option<Driver<()>> {
        let mut pool = self.pool.lock();
        if !pool.idle.is_empty() || pool.attempts == MAX_LANES {
            return pool.idle.pop();
        }
        pool.attempts += 1;
        drop(pool);
        Driver::asynchronous(self.backend, self.file.clone(), self.depth, None)
            .inspect_err(|error| tracing::warn!(%error, "falling back to blocking I/O"))
            .ok()
    }
}
