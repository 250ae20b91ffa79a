//! What a store should hold, in plain maps. Copies share their objects, and so are cheap.

mod load;
mod object;

use std::collections::BTreeMap;
use std::sync::Arc;

use bluestore::{Bytes, Compression, ErrorKind};

pub(crate) use self::load::{difference, load_collection};
pub(crate) use self::object::{Object, PAGE, Table};
use crate::step::numbered_keys;
use crate::{Data, Name, ObjectOp, Op, Restore, Step};

/// The reference for a store.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Model {
    pub(crate) collections: BTreeMap<String, Collection>,
    /// The unfinished upload, with its collection and name.
    pub(crate) upload: Option<(Name, Name, Object)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Collection {
    pub(crate) compression: Option<Compression>,
    pub(crate) quota: Option<u64>,
    pub(crate) objects: BTreeMap<Bytes, Arc<Object>>,
}

/// Why a store must refuse a step. Each is named for its [`ErrorKind`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the model refuses the step: {self:?}")]
#[non_exhaustive]
pub enum Refusal {
    /// The collection is missing.
    NoSuchCollection,
    /// The collection to create exists.
    CollectionExists,
    /// The collection to remove has objects.
    CollectionNotEmpty,
    /// A split or merge names one collection twice.
    SameCollection,
    /// The collection to remove has an unfinished upload.
    UploadInProgress,
    /// The object is missing.
    NoSuchObject,
    /// The name is taken.
    ObjectExists,
    /// The range to clone is not within its source.
    PastSourceEnd,
    /// What the transaction requires does not hold.
    ConditionFailed,
    /// The object to change or replace is frozen.
    Frozen,
}

impl Refusal {
    /// The refusal that the store's error is, if it is one.
    pub fn of(error: &bluestore::Error) -> Option<Self> {
        Some(match error.kind() {
            ErrorKind::NoSuchCollection => Self::NoSuchCollection,
            ErrorKind::CollectionExists => Self::CollectionExists,
            ErrorKind::CollectionNotEmpty => Self::CollectionNotEmpty,
            ErrorKind::SameCollection => Self::SameCollection,
            ErrorKind::UploadInProgress => Self::UploadInProgress,
            ErrorKind::NoSuchObject => Self::NoSuchObject,
            ErrorKind::ObjectExists => Self::ObjectExists,
            ErrorKind::PastSourceEnd { .. } => Self::PastSourceEnd,
            ErrorKind::ConditionFailed(_) => Self::ConditionFailed,
            ErrorKind::Frozen => Self::Frozen,
            _ => return None,
        })
    }

    fn when(self, refused: bool) -> Result<(), Self> {
        if refused { Err(self) } else { Ok(()) }
    }
}

impl Model {
    /// The model after `step`, or why a store must refuse it.
    pub fn after(&self, step: &Step) -> Result<Self, Refusal> {
        let mut next = self.clone();
        match *step {
            Step::Submit(name, ref ops) | Step::Commit(name, ref ops) => {
                Refusal::NoSuchCollection.when(ops.is_empty() && self.collection(name).is_err())?;
                ops.iter().try_for_each(|op| next.apply(name, op))?;
            }
            Step::Split(source, target, last) => {
                next.move_objects(source, target, |name| name <= last.as_bytes())?;
            }
            Step::Merge(source, target) => {
                next.move_objects(source, target, |_| true)?;
                next.apply(source, &Op::RemoveCollection)?;
            }
            Step::StartUpload(collection, name) => {
                self.collection(collection)?;
                next.upload = Some((collection, name, Object::default()));
            }
            Step::Append(hole, data) => {
                if let Some((_, _, object)) = &mut next.upload {
                    object.size += hole;
                    object.put(object.size, data);
                }
            }
            Step::AppendClone(collection, name, ref range) => {
                if let Some((_, _, object)) = &mut next.upload {
                    let source = self.object(collection, name)?;
                    Refusal::PastSourceEnd.when(range.end > source.size)?;
                    object.copy(object.size, source, range);
                }
            }
            Step::FinishUpload => {
                if let Some((collection, name, object)) = next.upload.take() {
                    next.collection_mut(collection)?.replace(name, object)?;
                }
            }
            Step::WriteFile(collection, name, offset, data) => {
                next.object(collection, name)?;
                if data.len() > 0 {
                    next.collection_mut(collection)?.require_thawed(name)?;
                    next.collection_mut(collection)?.edit(name)?.write(offset, &data.bytes());
                }
            }
            Step::Restore(Restore { base, change: (offset, data), targets, removal }) => {
                self.collection(targets[0].0)?;
                let mut object = self.object(base.0, base.1)?.thawed();
                object.write(offset, &data.bytes());
                self.collection(targets[1].0).and(self.collection(removal.0))?;
                for ((collection, name), is_frozen) in targets.into_iter().zip([false, true]) {
                    next.collection_mut(collection)?
                        .replace(name, Object { is_frozen, ..object.clone() })?;
                }
                next.collection_mut(removal.0)?.require_thawed(removal.1)?;
                next.collection_mut(removal.0)?.objects.remove(removal.1.as_bytes());
            }
            Step::Read(..)
            | Step::Probe(..)
            | Step::Diff(..)
            | Step::Defrag
            | Step::Drain
            | Step::Idle => {}
            Step::Snapshot(_) | Step::EndSnapshot | Step::Version(..) => {}
        }
        Ok(next)
    }

    pub(crate) fn collection(&self, name: &str) -> Result<&Collection, Refusal> {
        self.collections.get(name).ok_or(Refusal::NoSuchCollection)
    }

    fn collection_mut(&mut self, name: &str) -> Result<&mut Collection, Refusal> {
        self.collections.get_mut(name).ok_or(Refusal::NoSuchCollection)
    }

    pub(crate) fn object(&self, collection: &str, name: Name) -> Result<&Arc<Object>, Refusal> {
        self.collection(collection)?.get(name)
    }

    /// How many objects there are, and how many of their bytes are not in holes.
    pub(crate) fn totals(&self) -> (u64, u64) {
        let visible = self.collections.values().flat_map(|one| one.objects.values());
        let all = visible.map(|object| &**object).chain(self.upload.iter().map(|upload| &upload.2));
        all.fold((0, 0), |(count, stored), object| (count + 1, stored + object.stored()))
    }

    pub(crate) fn apply(&mut self, name: Name, op: &Op) -> Result<(), Refusal> {
        match op {
            Op::CreateCollection => {
                Refusal::CollectionExists.when(self.collections.contains_key(name))?;
                self.collections.insert(name.into(), Collection::default());
            }
            Op::RemoveCollection => {
                Refusal::CollectionNotEmpty.when(!self.collection(name)?.objects.is_empty())?;
                Refusal::UploadInProgress
                    .when(matches!(self.upload, Some((to, ..)) if to == name))?;
                self.collections.remove(name);
            }
            Op::SetCompression(compression) => {
                self.collection_mut(name)?.compression = *compression
            }
            Op::SetQuota(quota) => self.collection_mut(name)?.quota = *quota,
            Op::Object(object, change) => {
                self.collection_mut(name)?.apply(object, change.clone())?
            }
            Op::From(from, object, change) if *from == name => {
                self.collection_mut(name)?.apply(object, change.clone())?
            }
            Op::From(from, object, change) => {
                // As a guest in the target, under a name that no workload has.
                const GUEST: Name = "guest";
                self.collection(name)?;
                let guest = self.object(from, object)?.clone();
                let target = self.collection_mut(name)?;
                target.add(GUEST, guest)?;
                target.apply(GUEST, change.clone())?;
                if target.objects.remove(GUEST.as_bytes()).is_none() {
                    self.collection_mut(from)?.apply(object, ObjectOp::Remove)?;
                }
            }
        }
        Ok(())
    }

    fn move_objects(
        &mut self,
        source: Name,
        target: Name,
        moves: impl Fn(&[u8]) -> bool,
    ) -> Result<(), Refusal> {
        Refusal::SameCollection.when(source == target)?;
        let Collection { compression, quota, objects } = self.collection_mut(source)?;
        let new = Collection { compression: *compression, quota: *quota, objects: BTreeMap::new() };
        let moved: Vec<_> = objects.extract_if(.., |name, _| moves(name)).collect();
        let target = self.collections.entry(target.into()).or_insert(new);
        moved.into_iter().try_for_each(|(name, object)| {
            Refusal::ObjectExists.when(target.objects.insert(name, object).is_some())
        })
    }
}

impl Collection {
    fn get(&self, name: Name) -> Result<&Arc<Object>, Refusal> {
        self.objects.get(name.as_bytes()).ok_or(Refusal::NoSuchObject)
    }

    fn edit(&mut self, name: Name) -> Result<&mut Object, Refusal> {
        self.objects.get_mut(name.as_bytes()).map(Arc::make_mut).ok_or(Refusal::NoSuchObject)
    }

    fn touch(&mut self, name: Name) -> &mut Object {
        Arc::make_mut(self.objects.entry(name.into()).or_default())
    }

    fn add(&mut self, name: Name, object: Arc<Object>) -> Result<(), Refusal> {
        Refusal::ObjectExists.when(self.get(name).is_ok())?;
        self.objects.insert(name.into(), object);
        Ok(())
    }

    fn require_thawed(&self, name: Name) -> Result<(), Refusal> {
        Refusal::Frozen.when(self.get(name).is_ok_and(|object| object.is_frozen))
    }

    fn replace(&mut self, name: Name, object: Object) -> Result<(), Refusal> {
        self.require_thawed(name)?;
        self.objects.insert(name.into(), object.into());
        Ok(())
    }

    fn require(
        &self,
        name: Name,
        table: fn(&Object) -> &Table,
        key: Name,
        value: Option<Data>,
    ) -> Result<(), Refusal> {
        let found = self.get(name).ok().and_then(|object| table(object).get(key.as_bytes()));
        Refusal::ConditionFailed.when(found != value.map(Data::bytes).as_ref())
    }

    fn apply(&mut self, name: Name, change: ObjectOp) -> Result<(), Refusal> {
        use ObjectOp::{Clone, CloneRange, Create, Freeze, Remove, Rename, Thaw, Touch};
        use ObjectOp::{RequireAttr, RequireExistence, RequireOmap};
        let leaves_content = matches!(change, Touch | Create | Remove | Freeze | Thaw)
            || matches!(change, Rename(_) | Clone(_) | CloneRange(..))
            || matches!(change, RequireExistence(_) | RequireAttr(..) | RequireOmap(..));
        if !leaves_content {
            self.require_thawed(name)?;
        }
        match change {
            ObjectOp::Freeze => self.edit(name)?.is_frozen = true,
            ObjectOp::Thaw => self.edit(name)?.is_frozen = false,
            ObjectOp::Touch => _ = self.touch(name),
            ObjectOp::Create => self.add(name, Arc::default())?,
            ObjectOp::Remove => {
                _ = self.objects.remove(name.as_bytes()).ok_or(Refusal::NoSuchObject)?
            }
            ObjectOp::Write(offset, data) => self.touch(name).put(offset, data),
            ObjectOp::Zero(range) => self.touch(name).zero(&range),
            ObjectOp::Truncate(size) => self.edit(name)?.truncate(size),
            ObjectOp::Rename(target) => {
                self.add(target, self.get(name)?.clone())?;
                self.objects.remove(name.as_bytes());
            }
            ObjectOp::Clone(target) => self.replace(target, self.get(name)?.thawed())?,
            ObjectOp::CloneRange(range, target, to) => {
                let source = self.get(name)?.clone();
                Refusal::PastSourceEnd.when(range.end > source.size)?;
                self.require_thawed(target)?;
                self.touch(target).copy(to, &source, &range);
            }
            ObjectOp::AttrSet(key, value) => {
                _ = self.edit(name)?.attrs.insert(key.into(), value.bytes())
            }
            ObjectOp::AttrRemove(key) => _ = self.edit(name)?.attrs.remove(key.as_bytes()),
            ObjectOp::AttrClear => self.edit(name)?.attrs.clear(),
            ObjectOp::OmapSet(key, value) => {
                _ = self.edit(name)?.omap.insert(key.into(), value.bytes())
            }
            ObjectOp::OmapFill(count) => {
                for key in numbered_keys(count) {
                    self.edit(name)?.omap.insert(key.into(), Bytes::new());
                }
            }
            ObjectOp::OmapRemove(key) => _ = self.edit(name)?.omap.remove(key.as_bytes()),
            ObjectOp::OmapRemoveRange(keys) => {
                let keys = keys.start.as_bytes()..keys.end.as_bytes();
                self.edit(name)?.omap.retain(|key, _| !keys.contains(&&key[..]));
            }
            ObjectOp::OmapClear => {
                let object = self.edit(name)?;
                (object.omap, object.header) = Default::default();
            }
            ObjectOp::OmapSetHeader(value) => self.edit(name)?.header = Some(value.bytes()),
            ObjectOp::RequireExistence(exists) => {
                Refusal::ConditionFailed.when(self.get(name).is_ok() != exists)?
            }
            ObjectOp::RequireAttr(key, value) => self.require(name, |it| &it.attrs, key, value)?,
            ObjectOp::RequireOmap(key, value) => self.require(name, |it| &it.omap, key, value)?,
        }
        Ok(())
    }
}
