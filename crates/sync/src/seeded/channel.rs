//! `crossbeam`'s queue between threads, on the simulated clock.

use std::collections::VecDeque;
use std::iter;
use std::sync::Arc;
pub use std::sync::mpsc::RecvTimeoutError;
use std::sync::mpsc::{RecvError, SendError};
use std::time::{Duration, Instant};

use shuttle_parking_lot::Mutex;

use super::clock::now;
use super::condvar::Condvar;

#[derive(Debug)]
struct Shared<T> {
    state: Mutex<State<T>>,
    changed: Condvar,
}

#[derive(Debug)]
struct State<T> {
    messages: VecDeque<T>,
    has_senders: bool,
    has_receiver: bool,
}

/// The near end of a channel.
#[derive(Debug)]
pub struct Sender<T>(Arc<AllSenders<T>>);

#[derive(Debug)]
struct AllSenders<T>(Arc<Shared<T>>);

/// The far end of a channel.
#[derive(Debug)]
pub struct Receiver<T>(Arc<Shared<T>>);

/// A channel on which sending never blocks.
pub fn unbounded<T>() -> (Sender<T>, Receiver<T>) {
    let state = State { messages: VecDeque::new(), has_senders: true, has_receiver: true };
    let shared = Arc::new(Shared { state: Mutex::new(state), changed: Condvar::new() });
    (Sender(Arc::new(AllSenders(shared.clone()))), Receiver(shared))
}

impl<T> Sender<T> {
    /// Fails if the receiver is gone.
    pub fn send(&self, message: T) -> Result<(), SendError<T>> {
        let AllSenders(shared) = &*self.0;
        let mut state = shared.state.lock();
        if !state.has_receiver {
            return Err(SendError(message));
        }
        state.messages.push_back(message);
        shared.changed.notify_one();
        Ok(())
    }
}

impl<T> Clone for Sender<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T> Drop for AllSenders<T> {
    fn drop(&mut self) {
        self.0.state.lock().has_senders = false;
        self.0.changed.notify_all();
    }
}

#[expect(clippy::len_without_is_empty, reason = "it has only the methods that are in use")]
impl<T> Receiver<T> {
    /// Waits for a message. Fails once none is left and the senders are gone.
    pub fn recv(&self) -> Result<T, RecvError> {
        self.recv_timeout(Duration::MAX).map_err(|_| RecvError)
    }

    /// Like [`recv`](Self::recv), for no longer than `timeout`.
    pub fn recv_timeout(&self, timeout: Duration) -> Result<T, RecvTimeoutError> {
        let mut state = self.0.state.lock();
        let is_quiet = |state: &mut State<T>| state.messages.is_empty() && state.has_senders;
        self.0.changed.wait_while_for(&mut state, is_quiet, timeout);
        state.messages.pop_front().ok_or(match state.has_senders {
            true => RecvTimeoutError::Timeout,
            false => RecvTimeoutError::Disconnected,
        })
    }

    /// Like [`recv`](Self::recv), until `deadline` at most.
    pub fn recv_deadline(&self, deadline: Instant) -> Result<T, RecvTimeoutError> {
        self.recv_timeout(deadline.saturating_duration_since(now()))
    }

    /// The messages that need no waiting for.
    pub fn try_iter(&self) -> impl Iterator<Item = T> {
        iter::from_fn(|| self.recv_timeout(Duration::ZERO).ok())
    }

    /// How many messages there are.
    pub fn len(&self) -> usize {
        self.0.state.lock().messages.len()
    }
}

impl<T> Drop for Receiver<T> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.has_receiver = false;
        let _dropped_without_the_lock = std::mem::take(&mut state.messages);
        drop(state);
    }
}
