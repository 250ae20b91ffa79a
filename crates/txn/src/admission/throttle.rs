use bluestore_sync::{Condvar, Mutex};

/// Bounds the bytes in flight.
///
/// Each is let in, in turn, while the total is under the limit, so it can be passed by one transaction,
/// and a large one is never starved by small ones.
pub(super) struct Throttle {
    limit: u64,
    state: Mutex<Usage>,
    room: Condvar,
}

#[derive(Default)]
struct Usage {
    bytes: u64,
    /// Tickets, so that those who wait get in before those who come later.
    issued: u64,
    admitted: u64,
    lifted: bool,
}

impl Throttle {
    pub(super) fn new(limit: u64) -> Self {
        Self { limit: limit.max(1), state: Mutex::default(), room: Condvar::new() }
    }

    /// Waits for room and takes `bytes`. If there is none it calls `on_wait`, and keeps the result
    /// for as long as it waits.
    pub(super) fn take<G>(&self, bytes: u64, on_wait: impl FnOnce() -> G) {
        let mut usage = self.state.lock();
        let ticket = usage.issued;
        usage.issued += 1;
        let blocked = |usage: &mut Usage| {
            !usage.lifted && (usage.admitted < ticket || usage.bytes >= self.limit)
        };
        if blocked(&mut usage) {
            drop(usage);
            let _waiting = on_wait();
            usage = self.state.lock();
            self.room.wait_while(&mut usage, blocked);
        }
        usage.admitted += 1;
        if usage.admitted < usage.issued {
            self.room.notify_all();
        }
        usage.bytes += bytes;
    }

    pub(super) fn give(&self, bytes: u64) {
        let mut usage = self.state.lock();
        usage.bytes -= bytes;
        // Waking at the first free byte would cost a context switch per transaction.
        if usage.bytes <= self.limit - self.limit / 4 {
            self.room.notify_all();
        }
    }

    pub(super) fn used(&self) -> u64 {
        self.state.lock().bytes
    }

    pub(super) fn is_under_pressure(&self) -> bool {
        self.used() > self.limit / 2
    }

    /// Lets everyone through from now on, to find that the engine has stopped.
    pub(super) fn lift(&self) {
        self.state.lock().lifted = true;
        self.room.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc::channel;

    use super::*;

    #[test]
    fn a_newcomer_waits_behind_a_waiter_although_there_is_room() {
        let throttle = &Throttle::new(100);
        throttle.take(100, || ());
        let (waits, is_waiting) = channel();
        std::thread::scope(|scope| {
            let first = waits.clone();
            scope.spawn(move || throttle.take(50, || first.send("first")));
            assert_eq!(is_waiting.recv(), Ok("first"));
            // Room, but too little to wake anyone. If the first gets in all the same, it fills it.
            throttle.give(10);
            scope.spawn(move || throttle.take(1, || waits.send("second")));
            assert_eq!(is_waiting.recv(), Ok("second"));
            throttle.give(90);
        });
        assert_eq!(throttle.used(), 51);
    }
}
