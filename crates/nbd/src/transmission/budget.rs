//! The bound on one connection's memory.
//!
//! A request is charged before anything is allocated for it, and until its reply is sent. So a
//! client that takes no replies is soon not read from, and holds up nobody but itself.

use parking_lot::{Condvar, Mutex};

use crate::wire::{Command, MAX_PAYLOAD, Request};

/// Covers a request's bookkeeping, the rounding of its data to blocks, and any reply but data.
const OVERHEAD: u32 = 16 << 10;

/// The largest request just fits.
const LIMIT: u32 = MAX_PAYLOAD + OVERHEAD;

#[derive(Default)]
pub(super) struct Budget {
    used: Mutex<u32>,
    freed: Condvar,
}

/// A request that has not been answered. Dropping it gives back its part of the budget.
pub(super) struct Ticket<'a> {
    pub(super) request: Request,
    budget: &'a Budget,
}

fn cost(request: &Request) -> u32 {
    let has_data = matches!(request.command, Command::Read | Command::Write);
    // Longer ones are refused without their data.
    OVERHEAD + if has_data && request.len <= MAX_PAYLOAD { request.len } else { 0 }
}

impl Budget {
    pub(super) fn try_admit(&self, request: Request) -> Option<Ticket<'_>> {
        let mut used = self.used.lock();
        (*used + cost(&request) <= LIMIT).then(|| {
            *used += cost(&request);
            Ticket { request, budget: self }
        })
    }

    /// Waits for room. The caller must hold no ticket.
    pub(super) fn admit(&self, request: Request) -> Ticket<'_> {
        let mut used = self.used.lock();
        self.freed.wait_while(&mut used, |used| *used + cost(&request) > LIMIT);
        *used += cost(&request);
        Ticket { request, budget: self }
    }
}

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        *self.budget.used.lock() -= cost(&self.request);
        self.budget.freed.notify_one();
    }
}
