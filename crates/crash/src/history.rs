//! The checker: which states a crash may leave, and whether it left one.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use bluestore::Store;

use crate::model::{Collection, difference};
use crate::outcome::{agree, clean_fsck};
use crate::{Model, Violation};

/// Names a change that a [`History`] has recorded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(u64);

/// Each collection's last acknowledged state, and all that were submitted after it.
#[derive(Clone, Debug, Default)]
pub struct History {
    latest: Model,
    last_ticket: Ticket,
    /// Oldest first. A collection that is not here has not changed since the last check.
    states: BTreeMap<String, VecDeque<(Ticket, Option<Collection>)>>,
}

impl History {
    /// The history of a store that durably holds `model`.
    pub fn new(model: Model) -> Self {
        Self { latest: model, ..Self::default() }
    }

    /// The store as its readers see it now.
    pub fn model(&self) -> &Model {
        &self.latest
    }

    /// Records a change of `collections` that leads to `after`, and that may or may not become
    /// durable. If there are several, it must do so in all or in none.
    pub fn record(&mut self, collections: &[&str], after: Model) -> Ticket {
        self.last_ticket.0 += 1;
        for &name in collections {
            let state = |model: &Model| model.collections.get(name).cloned();
            let before = || VecDeque::from([(Ticket::default(), state(&self.latest))]);
            let states = self.states.entry(name.into()).or_insert_with(before);
            states.push_back((self.last_ticket, state(&after)));
        }
        self.latest = after;
        self.last_ticket
    }

    /// Notes that the store called a change durable, and with it all before it in its collections.
    pub fn acknowledge(&mut self, ticket: Ticket) {
        for states in self.states.values_mut() {
            if let Some(index) = states.iter().position(|(other, _)| *other == ticket) {
                states.drain(..index);
            }
        }
    }

    /// Notes that every change so far is durable.
    pub fn acknowledge_all(&mut self) {
        self.states.clear();
    }

    /// Checks a store that was just mounted, and starts afresh from what it holds: what one mount
    /// has shown, no later crash may take back. Returns how many unacknowledged changes are gone.
    pub fn check(&mut self, store: &mut Store) -> Result<usize, Violation> {
        let report = clean_fsck(store)?;
        let found = Model::load(store)?;
        let names = found.collections.keys().chain(self.latest.collections.keys());
        let (mut kept, mut lost) = (BTreeSet::new(), BTreeSet::new());
        for name in names.chain(self.states.keys()).collect::<BTreeSet<_>>() {
            let unchanged =
                [(Ticket::default(), self.latest.collections.get(name).cloned())].into();
            let states = self.states.get(name).unwrap_or(&unchanged);
            let found = found.collections.get(name);
            let matches = |(_, state): &(_, Option<Collection>)| state.as_ref() == found;
            let Some((first, last)) =
                states.iter().position(matches).zip(states.iter().rposition(matches))
            else {
                let differences = states.iter().map(|(_, state)| difference(found, state.as_ref()));
                let (collection, differences) = (name.clone(), differences.collect());
                return Err(Violation::NotAPrefix { collection, differences });
            };
            kept.extend(states.range(..=first).map(|(ticket, _)| *ticket));
            lost.extend(states.range(last + 1..).map(|(ticket, _)| *ticket));
        }
        agree(
            "the change that only some of its collections have",
            kept.intersection(&lost).next(),
            None,
        )?;
        let counted = (report.counted.objects, report.counted.stored);
        agree("the count of objects and stored bytes", counted, found.totals())?;
        *self = Self { latest: found, states: BTreeMap::new(), ..*self };
        Ok(lost.len())
    }
}
