//! Keeps an import of changes from destroying what only the importing store has.
//!
//! A backup's object is often newer than its last snapshot, since the source went on being written
//! before the export. To tell that from a change made here, an import gives each object a version
//! that stands for the source and the [`Moment`] of the export: its *mark*. Any write replaces that.

use bluestore::{Bytes, ErrorKind, Moment, Upload, Version, Writable};
use twox_hash::XxHash3_64;

use crate::error::ensure;
use crate::{Error, ObjectName, Result};

/// No store counts this far. A version that is no mark of a source lies this close to its marks by a
/// chance of 1 in 65,536, and is then refused as a newer one.
const LONGEST_HISTORY: u64 = 1 << 48;

/// A hash of the source, plus the count of the moment.
#[derive(Clone, Copy)]
pub(crate) struct Mark {
    source: u64,
    count: u64,
}

impl Mark {
    pub(crate) fn of(moment: &Moment) -> Self {
        Self { source: XxHash3_64::oneshot(moment.store.as_bytes()), count: moment.count }
    }

    pub(crate) fn number(self) -> u64 {
        self.source.wrapping_add(self.count)
    }

    /// `None` if `version` is no mark of the same source.
    fn is_older_than(self, version: Version) -> Option<bool> {
        let count = version.assigned()?.wrapping_sub(self.source);
        (count < LONGEST_HISTORY).then_some(self.count < count)
    }
}

pub(crate) struct Guard<'s> {
    store: &'s dyn Writable,
    mark: Option<Mark>,
    /// The objects that have passed, each with the version that it had. `None` lets all pass.
    passed: Option<Vec<(ObjectName, Version)>>,
}

impl<'s> Guard<'s> {
    pub(crate) fn new(store: &'s dyn Writable, mark: Option<Mark>, force: bool) -> Self {
        Self { store, mark, passed: (!force).then(Vec::new) }
    }

    /// Fails unless `object` can go without loss. `is_kept` says whether another will hold the same.
    pub(crate) fn check(
        &mut self,
        object: &ObjectName,
        is_kept: impl FnOnce() -> Result<bool>,
    ) -> Result<()> {
        let Some(passed) = &mut self.passed else { return Ok(()) };
        let version = self.store.version(&object.collection, &object.name)?;
        match self.mark.and_then(|mark| mark.is_older_than(version)) {
            Some(is_older) => ensure(!is_older, Error::TargetNewer(object.clone()))?,
            None if version == Version::ABSENT => {}
            None => ensure(is_kept()?, Error::TargetChanged(object.clone()))?,
        }
        passed.push((object.clone(), version));
        Ok(())
    }

    /// Does it all in one step, unless an object has changed since its check.
    pub(crate) fn finish(
        &mut self,
        uploads: Vec<Upload<'_>>,
        removals: Vec<(String, Bytes)>,
    ) -> Result<()> {
        let passed = self.passed.as_mut().map(std::mem::take).unwrap_or_default();
        let unchanged = passed.iter().cloned();
        let unchanged = unchanged.map(|(it, version)| (it.collection, it.name.into(), version));
        let Err(error) = self.store.finish_uploads(uploads, removals, unchanged.collect()) else {
            return Ok(());
        };
        if matches!(error.kind(), ErrorKind::ConditionFailed(_)) {
            for (object, version) in passed {
                let now = self.store.version(&object.collection, &object.name)?;
                ensure(now == version, Error::TargetChanged(object))?;
            }
        }
        Err(error.into())
    }
}

/// Whether the two have the same data, size, attributes and omap.
pub(crate) fn are_equal(store: &dyn Writable, a: &ObjectName, b: &ObjectName) -> Result<bool> {
    Ok(store.diff(a.parts(), b.parts()).next().transpose()?.is_none())
}

/// A cluster cannot make several uploads appear in one step, nor clone one.
pub(crate) fn can_finish_many(store: &dyn Writable) -> Result<bool> {
    match store.finish_uploads(Vec::new(), Vec::new(), Vec::new()) {
        Err(error) if matches!(error.kind(), ErrorKind::Unsupported(_)) => Ok(false),
        outcome => Ok(outcome.map(|()| true)?),
    }
}
