//! Restores objects that are given as changes to a base.
//!
//! Each is built as an upload, from a clone of its base. The uploads of a group stay hidden until
//! the group ends, so that nobody can change one from which a later one is cloned. Then they appear
//! in one step. A cluster cannot clone an upload: there each object appears at once, and is cloned
//! from there, or copied if it is in another collection.

use std::collections::BTreeMap;
use std::mem;

use bluestore::{Bytes, SharedRange, Table, Upload, Version, Writable};

use crate::bulk::Pending;
use crate::error::{BaseProblem, ensure};
use crate::guard::{self, Guard, Mark};
use crate::layout::{self, Base, Change, ChangedRecord, MAX_SHARED, RemovedRecord};
use crate::{Error, ObjectName, Result, bulk, history};

/// Whole groups wait for others, to appear with them, until there are this many objects or bytes.
const OBJECTS_AT_A_TIME: usize = 1024;
const BYTES_AT_A_TIME: u64 = 64 << 20;

const NO_SOURCE: Error = Error::Damaged("an object refers to one that is not before it");

/// An earlier object of the group.
enum Source<'s> {
    New(Upload<'s>),
    /// A clone of one that the store has already, frozen with the same id.
    Known(Upload<'s>),
    Visible(ObjectName, Option<Version>),
}

pub(crate) struct Groups<'s> {
    store: &'s dyn Writable,
    can_clone: bool,
    incremental: bool,
    mark: Option<Mark>,
    guard: Guard<'s>,
    /// Each with the base that the archive gives for it.
    sources: Vec<(Source<'s>, Option<Base>)>,
    /// Of groups that have ended.
    ready: Vec<Upload<'s>>,
    removals: Vec<(String, Bytes)>,
    bytes: u64,
}

/// The object that is being read.
pub(crate) struct Building<'s> {
    object: ObjectName,
    upload: Upload<'s>,
    base: Option<Base>,
    is_known: bool,
}

impl<'s> Groups<'s> {
    pub(crate) fn new(
        store: &'s dyn Writable,
        incremental: bool,
        mark: Option<Mark>,
        force: bool,
    ) -> Result<Self> {
        let can_clone = guard::can_finish_many(store)?;
        ensure(can_clone || !incremental, Error::IncrementalInCluster)?;
        let (sources, ready, removals, bytes) = Default::default();
        let mark = mark.filter(|_| can_clone);
        let guard = Guard::new(store, mark, force || !incremental);
        Ok(Self { store, can_clone, incremental, mark, guard, sources, ready, removals, bytes })
    }

    /// The version for the archive's objects that are not frozen.
    pub(crate) fn version(&self) -> Option<u64> {
        self.mark.map(Mark::number)
    }

    pub(crate) fn remove(&mut self, RemovedRecord { object, base }: RemovedRecord) -> Result<()> {
        let Base::Frozen { object: base, id } = base else { return Err(NO_SOURCE) };
        self.check_base(&base, id.into())?;
        self.guard.check(&object, || guard::are_equal(self.store, &base, &object))?;
        self.removals.push((object.collection, object.name.into()));
        Ok(())
    }

    pub(crate) fn start(&mut self, record: ChangedRecord) -> Result<Building<'s>> {
        let ChangedRecord { object, size, base, frozen, .. } = record;
        let present = history::stat(&**self.store, &object).ok().flatten().and_then(|it| it.frozen);
        let (frozen, is_known) = (frozen.map(Into::into), present.is_some());
        ensure(!is_known || present == frozen, Error::TargetFrozen(object.clone()))?;
        let origin = match present {
            Some(id) => Some(Base::Frozen { object: object.clone(), id: id.into() }),
            None => base.clone(),
        };
        if let Some(Base::Frozen { object, id }) = &origin {
            self.check_base(object, (*id).into())?;
        }

        // Its source had room for it, and here the old object takes room too until the end.
        let mut upload = match self.incremental {
            true => self.store.upload_past_quota(&object.collection, &object.name)?,
            false => self.store.upload(&object.collection, &object.name)?,
        };
        match origin {
            None => {}
            Some(Base::Frozen { object, id }) => {
                upload.clone_object(&object.collection, &object.name)?;
                // An id never comes back, so the clone is of that state.
                self.check_base(&object, id.into())?;
            }
            Some(Base::Earlier(index)) => match self.source(index)? {
                Source::New(source) | Source::Known(source) => upload.clone_upload(source)?,
                Source::Visible(source, version) => {
                    match source.collection == object.collection {
                        true => upload.clone_object(&source.collection, &source.name)?,
                        false => bulk::copy(&**self.store, source, &mut upload, drop)?,
                    }
                    self.check_unchanged(source, *version)?;
                }
            },
        }
        upload.truncate(size)?;
        match frozen {
            Some(id) => upload.freeze(id),
            None => self.version().into_iter().for_each(|number| upload.assign_version(number)),
        }
        Ok(Building { object, upload, base, is_known })
    }

    fn check_base(&self, base: &ObjectName, id: bluestore::FreezeId) -> Result<()> {
        let problem = match history::stat(&**self.store, base)?.map(|stat| stat.frozen) {
            Some(Some(found)) if found == id => return Ok(()),
            Some(Some(_)) => BaseProblem::Other,
            Some(None) => BaseProblem::NotFrozen,
            None => BaseProblem::Missing,
        };
        Err(Error::WrongBase(base.clone(), problem))
    }

    fn check_unchanged(&self, object: &ObjectName, version: Option<Version>) -> Result<()> {
        let now = self.store.version(&object.collection, &object.name)?;
        ensure(version == Some(now), Error::OriginalChanged(object.clone()))
    }

    fn source(&self, index: u64) -> Result<&Source<'s>> {
        earlier(&self.sources, index).map(|(source, _)| source)
    }

    /// Applies an entry of changes.
    pub(crate) fn apply(&mut self, building: &mut Building<'s>, mut content: Bytes) -> Result<()> {
        let Building { upload, is_known: false, .. } = building else { return Ok(()) };
        self.bytes += content.len() as u64;
        let (mut pending, size) = (Pending::default(), upload.size());
        let within = |offset: u64, len: u64| {
            let end = offset.checked_add(len).filter(|&end| end <= size);
            end.map(|end| offset..end).ok_or(Error::Damaged("a change lies past its object's end"))
        };
        // No two changes of data overlap, so their order does not matter.
        let mut shared = Vec::new();
        while !content.is_empty() {
            let (before, change) = (content.len(), layout::pop_change(&mut content)?);
            match change {
                Change::Data { offset, ref data } => _ = within(offset, data.len() as u64)?,
                Change::Hole { offset, len } => _ = within(offset, len)?,
                Change::Shared(range) => {
                    shared.push(within(range.offset, range.len).map(|_| range)?)
                }
                _ => {}
            }
            pending.add(upload, (before - content.len()) as u64, |it| match change {
                Change::Data { offset, data } => it.write("", offset, data),
                Change::Hole { offset, len } => it.zero("", offset, len),
                Change::Set(table, key, value) => it.set("", table, key, value),
                Change::Remove(Table::Attributes, key) => it.attr_remove("", key),
                Change::Remove(Table::Omap, key) => it.omap_remove("", key),
                Change::OmapHeader(header) => it.omap_set_header("", header),
                Change::ClearOmap => it.omap_clear(""),
                Change::Shared(_) => it,
            })?;
        }
        pending.submit(upload)?;
        self.share(upload, shared)
    }

    fn share(&self, upload: &mut Upload<'s>, all: Vec<SharedRange>) -> Result<()> {
        let (mut clones, mut bytes) = (Vec::new(), 0);
        let (mut visible, mut pending) = (BTreeMap::new(), Pending::default());
        for SharedRange { offset, len, source, source_offset } in all {
            ensure(len <= MAX_SHARED, Error::Damaged("a shared part is too long"))?;
            let range = source_offset..source_offset.saturating_add(len);
            match self.source(source)? {
                Source::New(source) | Source::Known(source) => clones.push((source, range, offset)),
                Source::Visible(object @ ObjectName { collection, name }, version) => {
                    visible.insert(source, (object, *version));
                    match collection == upload.collection() {
                        true => pending.add(upload, len, |it| {
                            it.clone_range_from(collection, name, source_offset, len, "", offset)
                        })?,
                        false => bulk::read_data(&**self.store, object, range, |at, data| {
                            upload.write_at(at - source_offset + offset, data)
                        })?,
                    }
                }
            }
            // What the store cannot share, it copies in memory.
            bytes += len;
            if !clones.is_empty() && (bytes >= MAX_SHARED || clones.len() >= OBJECTS_AT_A_TIME) {
                upload.clone_upload_ranges(&mem::take(&mut clones))?;
                bytes = 0;
            }
        }
        pending.submit(upload)?;
        visible
            .values()
            .try_for_each(|(object, version)| self.check_unchanged(object, *version))?;
        if clones.is_empty() { Ok(()) } else { Ok(upload.clone_upload_ranges(&clones)?) }
    }

    /// For an object that has passed its checksum.
    pub(crate) fn add(
        &mut self,
        Building { object, upload, base, is_known }: Building<'s>,
    ) -> Result<()> {
        if !is_known {
            self.guard.check(&object, || {
                let is_a_base = is_a_base(self.store, &self.sources, base.as_ref(), &object)?;
                Ok(is_a_base || upload.equals(&object.name)?)
            })?;
        }
        let source = match (is_known, self.can_clone) {
            (true, true) => Source::Known(upload),
            (false, true) => Source::New(upload),
            (_, false) => {
                let known = if is_known { None } else { upload.finish()?.version() };
                let asked = || self.store.version(&object.collection, &object.name).ok();
                Source::Visible(object.clone(), known.or_else(asked))
            }
        };
        self.sources.push((source, base));
        Ok(())
    }

    /// No later object refers to those so far.
    pub(crate) fn end_group(&mut self) -> Result<()> {
        self.ready.extend(self.sources.drain(..).filter_map(|(source, _)| match source {
            Source::New(upload) => Some(upload),
            _ => None,
        }));
        let is_due = self.ready.len() >= OBJECTS_AT_A_TIME || self.bytes >= BYTES_AT_A_TIME;
        if is_due { self.publish() } else { Ok(()) }
    }

    /// Makes all whole objects appear.
    pub(crate) fn finish(mut self) -> Result<()> {
        self.end_group().and_then(|()| self.publish())
    }

    fn publish(&mut self) -> Result<()> {
        let (uploads, removals) = (mem::take(&mut self.ready), mem::take(&mut self.removals));
        self.bytes = 0;
        if uploads.is_empty() && removals.is_empty() {
            return Ok(());
        }
        self.guard.finish(uploads, removals)
    }
}

fn earlier<T>(all: &[T], index: u64) -> Result<&T> {
    usize::try_from(index).ok().and_then(|index| all.get(index)).ok_or(NO_SOURCE)
}

/// Whether `object` holds the same as `base`, or as any base that that is built on.
fn is_a_base<'a>(
    store: &dyn Writable,
    mut sources: &'a [(Source<'_>, Option<Base>)],
    mut base: Option<&'a Base>,
    object: &ObjectName,
) -> Result<bool> {
    while let Some(&Base::Earlier(index)) = base {
        let (source, its_base) = earlier(sources, index)?;
        if let Source::New(upload) | Source::Known(upload) = source
            && upload.collection() == object.collection
            && upload.equals(&object.name)?
        {
            return Ok(true);
        }
        (sources, base) = (&sources[..index as usize], its_base.as_ref());
    }
    match base {
        // The base of a snapshot that the store has already may be gone.
        Some(Base::Frozen { object: base, id }) => {
            let found = history::stat(&**store, base)?.and_then(|stat| stat.frozen);
            Ok(found == Some((*id).into()) && guard::are_equal(store, base, object)?)
        }
        _ => Ok(false),
    }
}
