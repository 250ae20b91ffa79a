//! The thread that ends submitted contexts and discards, in random order.

use std::ops::Range;
use std::thread;

use fastrand::Rng;
use parking_lot::MutexGuard;

use super::state::{Io, Shared, State};
use crate::Completion;
use crate::worker::call_back;

pub(super) enum Pending {
    Io(Io, Completion),
    Discard(Vec<Range<u64>>, Box<dyn FnOnce() + Send>),
}

/// `rng` is the thread's own, so that its timing does not disturb the device's other choices.
pub(super) fn serve(shared: &Shared, mut rng: Rng) {
    let mut state = shared.state.lock();
    loop {
        let Some(pending) = pick(&mut state, &mut rng) else {
            if state.closed {
                return;
            }
            shared.changed.wait(&mut state);
            // Taking each context as it arrives would complete them all in order.
            if rng.u8(..4) == 0 {
                MutexGuard::unlocked(&mut state, thread::yield_now);
            }
            continue;
        };
        match pending {
            Pending::Io(io, done) => {
                let outcome = state.end_io(io);
                MutexGuard::unlocked(&mut state, || call_back(|| done(outcome)));
            }
            Pending::Discard(extents, done) => {
                state.end_discard(extents);
                MutexGuard::unlocked(&mut state, || call_back(done));
            }
        }
        state.in_flight -= 1;
        shared.changed.notify_all();
    }
}

/// Takes the first operation that is not held, looking round from a random place.
fn pick(state: &mut State, rng: &mut Rng) -> Option<Pending> {
    let count = state.pending.len();
    let start = rng.choice(0..count)?;
    let index = (start..count).chain(0..start).find(|&at| !state.is_held(state.pending[at].0))?;
    Some(state.pending.swap_remove(index).1)
}
