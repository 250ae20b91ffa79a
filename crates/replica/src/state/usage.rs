//! What a collection uses on this replica, and the most that a change adds to that.
//!
//! The store counts a whole state as one collection, so this walks through the objects' metadata.

use std::collections::HashSet;
use std::ops::Range;

use bluestore::{
    Bytes, CollectionUsage, Compression, Operation, Query, Result, Table, Transaction,
};
use rangemap::RangeSet;

use super::names::{self, COLLECTIONS};
use super::refusal::ApplyError;
use super::snapshot::StateSnapshot;
use super::view::{TABLES, View};
use crate::model::{BLOCK, Window};

/// What a name or a row is charged besides its bytes, as in a single store.
const ROW: u64 = 64;

pub(crate) struct Measure {
    pub(crate) usage: CollectionUsage,
    /// The families that have several members.
    families: HashSet<u64>,
}

/// Which objects may share space with others. One that only has data from the log looks as if it did.
#[derive(Clone, Copy)]
pub(crate) enum Relatives<'a> {
    AsMeasured(&'a Measure),
    Any,
}

impl StateSnapshot {
    pub(crate) fn measure(&self, collection: &str) -> Result<Measure, ApplyError> {
        let view @ View { store, state } = self.view();
        view.require_collection(collection)?;
        let mut usage = CollectionUsage::default();
        usage.quota = view.quota(collection)?;
        let (mut metadata, mut shared) = (0, RangeSet::new());
        let (mut seen, mut families) = (HashSet::new(), HashSet::new());
        for home in [collection, &names::uploads_to(collection)] {
            for name in Query::all().items(|query| view.list(home, query)) {
                let name = name?;
                let object = names::within(home, &name);
                let stat = store.stat(state, &object)?;
                (usage.objects, usage.stored) = (usage.objects + 1, usage.stored + stat.stored);
                let family = store.lineage(state, &object)?.map(|it| it.family);
                families.extend(family.filter(|&family| !seen.insert(family)));
                view.each_placement(&object, 0..stat.size, |run| match run {
                    _ if run.is_inline() => metadata += stat.stored,
                    _ if run.shared || run.compression != Compression::None => {
                        shared.extend(run.physical)
                    }
                    _ => {
                        usage.allocated +=
                            run.physical.iter().map(|it| it.end - it.start).sum::<u64>()
                    }
                })?;
                if usage.quota.is_some() {
                    metadata += ROW + name.len() as u64 + view.size_of_tables(&object, ROW)?;
                }
            }
        }
        usage.allocated += shared.iter().map(|it| it.end - it.start).sum::<u64>();
        usage.metadata = usage.quota.map(|_| metadata);
        Ok(Measure { usage, families })
    }
}

impl View<'_> {
    /// With `overhead` for each key.
    pub(super) fn size_of_tables(self, object: &[u8], overhead: u64) -> Result<u64> {
        let header =
            self.store.omap_get_header(self.state, object)?.map_or(0, |it| it.len() as u64);
        let rows = TABLES.into_iter().flat_map(|table| self.entries(object, table));
        let sizes =
            rows.map(|row| row.map(|(key, value)| (key.len() + value.len()) as u64 + overhead));
        Ok(header + sizes.sum::<Result<u64>>()?)
    }

    /// The most that a transaction adds, apart from what its clones copy of metadata. Nothing, if it
    /// only overwrites what no other object has.
    pub(super) fn growth(self, stored: &Transaction, relatives: Relatives<'_>) -> Result<u64> {
        let View { store, state } = self;
        // A name may have other data by the time that the transaction comes to it.
        let (mut growth, mut moved) = (0, HashSet::new());
        let mut operations = stored.operations().peekable();
        while let Some(operation) = operations.next() {
            let is_there = |name: &Bytes| {
                Ok::<_, bluestore::Error>(!moved.contains(name) && store.exists(state, name)?)
            };
            let new_object = |name: &Bytes| {
                is_there(name).map(|it| if it { 0 } else { ROW + name.len() as u64 })
            };
            let row = |name: &Bytes, table, key: &Bytes, value: &Bytes| {
                let old =
                    if is_there(name)? { store.entry(state, name, table, key)? } else { None };
                let new = ROW + (key.len() + value.len()) as u64;
                Ok::<_, bluestore::Error>(
                    old.map_or(new, |old| value.len().saturating_sub(old.len()) as u64),
                )
            };
            let cut = |name: &Bytes, range: Range<u64>| {
                let edges = [range.start, range.end].into_iter().filter(|at| at % BLOCK != 0);
                match is_there(name)? {
                    true => self.copied_by_cut(name, range, edges, relatives),
                    false => {
                        Ok(edges.count() as u64 * if moved.contains(name) { BLOCK } else { 0 })
                    }
                }
            };
            growth += match &operation {
                Operation::Write { name, offset, data } => {
                    let start = offset - offset % BLOCK;
                    let end = offset.saturating_add(data.len() as u64 + BLOCK - 1) / BLOCK * BLOCK;
                    let own = match is_there(name)? {
                        true => self.own_bytes(name, start..end, relatives)?,
                        false => 0,
                    };
                    new_object(name)? + (end - start).saturating_sub(own)
                }
                // A removal starts so, if it is not sure that its object exists.
                Operation::Touch { name }
                    if operations.peek() == Some(&Operation::Remove { name: name.clone() }) =>
                {
                    0
                }
                Operation::Touch { name } | Operation::Create { name } => new_object(name)?,
                Operation::Zero { name, offset, len } => {
                    new_object(name)? + cut(name, *offset..offset.saturating_add(*len))?
                }
                Operation::Truncate { name, size } => cut(name, *size..u64::MAX / BLOCK * BLOCK)?,
                Operation::OmapSet { name, .. } if name == COLLECTIONS => 0,
                Operation::AttrSet { name, key, value } => {
                    row(name, Table::Attributes, key, value)?
                }
                Operation::OmapSet { name, key, value } => row(name, Table::Omap, key, value)?,
                Operation::OmapSetHeader { name, value } => {
                    let old =
                        if is_there(name)? { store.omap_get_header(state, name)? } else { None };
                    value.len().saturating_sub(old.map_or(0, |old| old.len())) as u64
                }
                Operation::CloneRange { offset, len, target, target_offset, .. } => {
                    let is_shared = offset % Window::SIZE == target_offset % Window::SIZE;
                    let copied = if is_shared { (2 * Window::SIZE).min(*len) } else { *len };
                    new_object(target)? + copied + 2 * BLOCK
                }
                Operation::Rename { name, target } => {
                    target.len().saturating_sub(name.len()) as u64
                }
                _ => 0,
            };
            if let Operation::Rename { name, target }
            | Operation::CloneObject { name, target }
            | Operation::CloneRange { name, target, .. } = operation
            {
                moved.extend([name, target]);
            }
        }
        Ok(growth)
    }

    /// A block that is cut in part is copied, unless it is the object's own. What the cut frees makes up
    /// for that.
    fn copied_by_cut(
        self,
        object: &[u8],
        range: Range<u64>,
        edges: impl Iterator<Item = u64>,
        relatives: Relatives<'_>,
    ) -> Result<u64> {
        let mut copied = 0;
        for block in edges.map(|at| at - at % BLOCK..(at - at % BLOCK).saturating_add(BLOCK)) {
            let runs = self.store.placements(self.state, object, block.clone(), 1)?;
            if runs.iter().any(|run| !run.is_inline()) {
                copied += BLOCK - self.own_bytes(object, block, relatives)?;
            }
        }
        if copied == 0 {
            Ok(0)
        } else {
            Ok(copied.saturating_sub(self.own_bytes(object, range, relatives)?))
        }
    }

    /// How many bytes of `range` have space that an overwrite frees.
    fn own_bytes(self, object: &[u8], range: Range<u64>, relatives: Relatives<'_>) -> Result<u64> {
        let family = self.store.lineage(self.state, object)?.map(|it| it.family);
        let is_alone = match relatives {
            Relatives::AsMeasured(measure) => {
                family.is_none_or(|it| !measure.families.contains(&it))
            }
            Relatives::Any => false,
        };
        let mut own = 0;
        self.each_placement(object, range, |run| {
            if !run.is_inline() && run.compression == Compression::None && (is_alone || !run.shared)
            {
                own += run.logical.end - run.logical.start;
            }
        })?;
        Ok(own)
    }
}
