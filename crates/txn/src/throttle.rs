use parking_lot::{Condvar, Mutex};

/// Bounds the bytes in flight.
///
/// Anyone is let in while the total is under the limit, so it can be passed by one transaction,
/// and a large one is never starved by small ones.
pub(crate) struct Throttle {
    limit: u64,
    state: Mutex<Usage>,
    room: Condvar,
}

#[derive(Default)]
struct Usage {
    bytes: u64,
    lifted: bool,
}

impl Throttle {
    pub(crate) fn new(limit: u64) -> Self {
        Self { limit: limit.max(1), state: Mutex::default(), room: Condvar::new() }
    }

    /// Waits for room and takes `bytes`. If there is none it calls `on_wait`, and keeps the result
    /// for as long as it waits.
    pub(crate) fn take<G>(&self, bytes: u64, on_wait: impl FnOnce() -> G) {
        let full = |usage: &mut Usage| usage.bytes >= self.limit && !usage.lifted;
        let mut usage = self.state.lock();
        if full(&mut usage) {
            drop(usage);
            let _waiting = on_wait();
            usage = self.state.lock();
            self.room.wait_while(&mut usage, full);
        }
        usage.bytes += bytes;
    }

    pub(crate) fn give(&self, bytes: u64) {
        let mut usage = self.state.lock();
        usage.bytes -= bytes;
        // Waking at the first free byte would cost a context switch per transaction.
        if usage.bytes <= self.limit - self.limit / 4 {
            self.room.notify_all();
        }
    }

    pub(crate) fn used(&self) -> u64 {
        self.state.lock().bytes
    }

    pub(crate) fn is_under_pressure(&self) -> bool {
        self.used() > self.limit / 2
    }

    /// Lets everyone through from now on, to find that the engine has stopped.
    pub(crate) fn lift(&self) {
        self.state.lock().lifted = true;
        self.room.notify_all();
    }
}
