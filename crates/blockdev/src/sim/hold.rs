//! Keeps chosen operations in flight for as long as a test wants.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::state::Shared;
use crate::Request;

/// Long enough for any machine, and still a failure instead of a hang.
const PATIENCE: Duration = Duration::from_secs(60);

/// Holds back matching operations that start after it was made, until it is released or dropped.
///
/// A whole context is held if any of its requests matches, whether it came by `submit` or `run`.
/// Meanwhile its writes are not readable and no flush covers them. A power cut fails whatever is
/// held, and a restart ends every hold.
#[must_use = "dropping a hold releases it"]
pub struct Hold {
    shared: Arc<Shared>,
    id: u64,
}

impl Hold {
    pub(super) fn new(shared: Arc<Shared>, target: Target) -> Self {
        let id = shared.state.lock().holds.add(target);
        Self { shared, id }
    }

    /// How many contexts, flushes or discards it is holding.
    pub fn held(&self) -> usize {
        self.shared.state.lock().holds.count(self.id)
    }

    /// Waits until it is holding something.
    ///
    /// # Panics
    /// If nothing comes within a minute.
    #[track_caller]
    pub fn wait(&self) {
        self.wait_for(1);
    }

    /// Waits until it is holding at least `count` operations.
    ///
    /// # Panics
    /// If they do not come within a minute.
    #[track_caller]
    pub fn wait_for(&self, count: usize) {
        let Shared { state, changed } = &*self.shared;
        let mut state = state.lock();
        changed.wait_while_for(&mut state, |state| state.holds.count(self.id) < count, PATIENCE);
        let held = state.holds.count(self.id);
        assert!(held >= count, "waited for {count} held operations, and {held} came");
    }

    /// Lets go of what it is holding now, and goes on holding what comes later.
    pub fn let_through(&self) {
        self.shared.change(|state| {
            if let Some(rule) = state.holds.rules.get_mut(&self.id) {
                rule.caught.clear();
            }
        });
    }

    /// Lets go of everything and ends the hold, as dropping it does.
    pub fn release(self) {}
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.shared.change(|state| state.holds.rules.remove(&self.id));
    }
}

impl fmt::Debug for Hold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hold").field("held", &self.held()).finish()
    }
}

type Predicate = Box<dyn Fn(Range<u64>) -> bool + Send>;

/// What a hold is after.
pub(super) enum Target {
    Reads(Predicate),
    Writes(Predicate),
    Flushes,
    Discards,
}

impl Target {
    pub(super) fn matches(&self, request: &Request) -> bool {
        match (self, request) {
            (Self::Reads(wanted), Request::Read { .. })
            | (Self::Writes(wanted), Request::Write { .. }) => wanted(request.range()),
            _ => false,
        }
    }
}

/// Names one operation in flight.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Ticket(u64);

struct Rule {
    target: Target,
    caught: Vec<Ticket>,
}

#[derive(Default)]
pub(super) struct Holds {
    rules: BTreeMap<u64, Rule>,
    last_id: u64,
}

impl Holds {
    fn add(&mut self, target: Target) -> u64 {
        self.last_id += 1;
        self.rules.insert(self.last_id, Rule { target, caught: Vec::new() });
        self.last_id
    }

    fn count(&self, id: u64) -> usize {
        self.rules.get(&id).map_or(0, |rule| rule.caught.len())
    }

    /// Names a new operation, which every hold with a matching target catches.
    pub(super) fn admit(&mut self, matches: impl Fn(&Target) -> bool) -> Ticket {
        self.last_id += 1;
        let ticket = Ticket(self.last_id);
        for rule in self.rules.values_mut().filter(|rule| matches(&rule.target)) {
            rule.caught.push(ticket);
        }
        ticket
    }

    pub(super) fn has_caught(&self, ticket: Ticket) -> bool {
        self.rules.values().any(|rule| rule.caught.contains(&ticket))
    }

    pub(super) fn clear(&mut self) {
        self.rules.clear();
    }
}
