//! A store's one or two devices, and the label that they share.

use std::sync::Arc;

use super::joined::{Joined, SECOND};
use super::labels;
use crate::blockdev::BlockDevice;
use crate::format::label::Role;
use crate::{CommitMode, Label, Result, txn};

pub(crate) struct Devices {
    label: Label,
    main: Arc<dyn BlockDevice>,
    db: Option<Arc<dyn BlockDevice>>,
}

impl Devices {
    /// `db` has been checked against the label.
    pub(crate) fn new(
        label: Label,
        main: Arc<dyn BlockDevice>,
        db: Option<Arc<dyn BlockDevice>>,
    ) -> Self {
        Self { label, main, db }
    }

    pub(crate) fn label(&self) -> &Label {
        &self.label
    }

    pub(crate) fn main(&self) -> &Arc<dyn BlockDevice> {
        &self.main
    }

    /// The device as the engine sees it, and where on that it commits.
    pub(super) fn for_engine(&self) -> (Arc<dyn BlockDevice>, txn::CommitMode) {
        let (ring, mark) = (self.label.journal(), self.label.header().journal_mark());
        let journal = |base: u64| txn::CommitMode::Journal {
            ring: base + ring.start..base + ring.end,
            mark: base + mark,
        };
        match (self.label.commit, self.db.clone()) {
            (CommitMode::KvLog, _) => (self.main.clone(), txn::CommitMode::KvLog),
            (CommitMode::Journal, None) => (self.main.clone(), journal(0)),
            (CommitMode::Journal, Some(db)) => {
                (Arc::new(Joined::new(self.main.clone(), db)), journal(SECOND))
            }
        }
    }

    fn each(&self) -> impl Iterator<Item = (&dyn BlockDevice, Role)> {
        [(&*self.main, Role::Main)].into_iter().chain(self.db.as_deref().map(|db| (db, Role::Db)))
    }

    /// The copies of the label that are lost or wrong, for a store whose data ends at `data_end`.
    pub(crate) fn bad_labels(&self, data_end: u64) -> Result<Vec<(Role, u64)>> {
        let mut bad = Vec::new();
        for (device, role) in self.each() {
            let addresses = labels::bad_copies(device, &self.label, role, data_end)?;
            bad.extend(addresses.into_iter().map(|address| (role, address)));
        }
        Ok(bad)
    }

    pub(crate) fn write_labels(&self) -> Result<()> {
        self.each().try_for_each(|(device, role)| labels::write(device, &self.label, role))
    }

    /// Makes the label say that the main device may be used up to `size`, if it says less.
    pub(crate) fn cover(&mut self, size: u64) -> Result<()> {
        if size < self.label.size {
            return Ok(());
        }
        labels::require_size(&*self.main, size)?;
        self.label.size = size;
        self.write_labels()
    }
}
