//! A queue of blocking jobs, and a bounded number of threads that take them in order.
//!
//! A job runs whether or not its future is polled again, so no caller can hold up another.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;

use bluestore_sync::Mutex;
use futures_channel::oneshot;

const THREADS: usize = 64;

/// Clones are the same queue.
#[derive(Clone, Default)]
pub(crate) struct Workers(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    workers: usize,
}

impl Workers {
    /// Queues `job` at once. If it panics, so does whoever awaits it.
    pub(crate) fn spawn<T: Send + 'static>(
        &self,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> impl Future<Output = T> {
        let (sender, receiver) = oneshot::channel();
        let mut state = self.0.lock();
        state.jobs.push_back(Box::new(|| drop(sender.send(catch_unwind(AssertUnwindSafe(job))))));
        if state.workers < THREADS {
            state.workers += 1;
            let workers = self.clone();
            blocking::unblock(move || {
                std::iter::from_fn(|| workers.next_job()).for_each(|job| job())
            })
            .detach();
        }
        async { receiver.await.expect("every job is run").unwrap_or_else(|it| resume_unwind(it)) }
    }

    /// After `None` the caller is no worker any more.
    fn next_job(&self) -> Option<Box<dyn FnOnce() + Send>> {
        let mut state = self.0.lock();
        let job = state.jobs.pop_front();
        state.workers -= usize::from(job.is_none());
        job
    }
}

impl std::fmt::Debug for Workers {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Workers").finish_non_exhaustive()
    }
}
