//! Operations on whole objects, and the onode's way in and out of the stage.

use super::Stage;
use crate::format::keys::{Key, ObjectId, Table};
use crate::format::records::{CollectionRecord, Onode};
use crate::format::usage::{Footprint, Usage};
use crate::write::op::Name;
use crate::{Error, ErrorKind, FreezeId, Record, Result, Version};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

impl Stage<'_, '_> {
    /// The collection that the object is in.
    pub(super) fn home(&self, name: Name<'_>) -> Result<CollectionRecord> {
        let own = self.collection()?;
        Ok(name.place.collection.unwrap_or(own))
    }

    pub(super) fn key(&self, name: Name<'_>) -> Result<Key> {
        Ok(name.key(self.home(name)?.id))
    }

    /// The transaction's version. It takes an id for that, unless it has `fresh` from one already.
    fn version(&mut self, fresh: Option<Version>) -> Result<Version> {
        let version = match self.staged.version().or(fresh) {
            Some(version) => version,
            None => Version::from_id(self.new_id()?),
        };
        self.staged.set_version(version);
        Ok(version)
    }

    /// An [`edit`](Self::edit) that a reader can tell, and so gives the object a new version.
    pub(super) fn change(
        &mut self,
        name: Name<'_>,
        if_missing: IfMissing,
        change: impl FnOnce(&mut Self, &mut Onode) -> Result<()>,
    ) -> Result<()> {
        self.edit(name, if_missing, |stage, onode| {
            if onode.frozen.is_some() {
                return Err(ErrorKind::Frozen.into());
            }
            onode.version = stage.version(None)?;
            change(stage, onode)
        })
    }

    /// Runs `change` on the object's onode, and stages the onode if that changed it.
    pub(super) fn edit<T>(
        &mut self,
        name: Name<'_>,
        if_missing: IfMissing,
        change: impl FnOnce(&mut Self, &mut Onode) -> Result<T>,
    ) -> Result<T> {
        let edit = || {
            let (home, key) = (self.home(name)?, self.key(name)?);
            let before = self.lookup().onode(&key)?.map(|onode| self.lookup().counted(onode));
            let mut onode = match (&before, if_missing) {
                (Some(onode), _) => onode.clone(),
                (None, IfMissing::Create) => {
                    let mut new = Onode::new(ObjectId(self.new_id()?));
                    new.version = self.version(Some(new.version))?;
                    new
                }
                (None, IfMissing::Fail) => return Err(ErrorKind::NoSuchObject.into()),
            };
            let result = change(self, &mut onode)?;
            if before.as_ref() != Some(&onode) {
                self.replace_onode(home, key, before.as_ref(), Some(&onode));
            }
            Ok(result)
        };
        edit().map_err(|error: Error| error.on_object(name.bytes))
    }

    /// Stages the row, with all statistics that follow from it.
    fn replace_onode(
        &mut self,
        home: CollectionRecord,
        key: Key,
        before: Option<&Onode>,
        after: Option<&Onode>,
    ) {
        let [usage_before, usage] =
            [before, after].map(|it| it.map(Onode::usage).unwrap_or_default());
        let footprint = |onode: &Onode| onode.footprint(home, key.after_id().len());
        let [old, new] = [before, after].map(|it| it.map(footprint).unwrap_or_default());
        *self.staged.usage_mut() += usage - usage_before;
        self.staged.charges_mut().add(home.id, new - old);
        self.staged.set_row(key, after.map(Onode::encode));
    }

    /// Counts an object that cannot be decoded as one more, or one less.
    fn count_damaged(&mut self, home: CollectionRecord, objects: i64) {
        *self.staged.usage_mut() += Usage { objects, ..Usage::default() };
        self.staged.charges_mut().add(home.id, Footprint { objects, ..Footprint::default() });
    }

    pub(super) fn touch(&mut self, name: Name<'_>) -> Result<()> {
        self.edit(name, IfMissing::Create, |stage, onode| {
            if onode.frozen.is_none() {
                onode.version = stage.version(None)?;
            }
            Ok(())
        })
    }

    /// Freezes the object, or with `None` thaws it.
    pub(super) fn set_frozen(&mut self, name: Name<'_>, id: Option<FreezeId>) -> Result<()> {
        self.edit(name, IfMissing::Fail, |stage, onode| {
            if onode.frozen.is_some() != id.is_some() {
                (onode.frozen, onode.version) = (id, stage.version(None)?);
            }
            Ok(())
        })
    }

    pub(super) fn require_absent(&self, name: Name<'_>) -> Result<Key> {
        let key = self.key(name)?;
        match self.lookup().row(&key)? {
            Some(_) => Err(Error::from(ErrorKind::ObjectExists).on_object(name.bytes)),
            None => Ok(key),
        }
    }

    /// An object that is too damaged to tell can be replaced.
    pub(super) fn require_thawed(&self, name: Name<'_>) -> Result<()> {
        let onode = self.lookup().row(&self.key(name)?)?.and_then(|row| Onode::decode(&row).ok());
        match onode.and_then(|onode| onode.frozen) {
            Some(_) => Err(Error::from(ErrorKind::Frozen).on_object(name.bytes)),
            None => Ok(()),
        }
    }

    /// Removes any object of this name, for another to take its place.
    pub(super) fn vacate(&mut self, name: Name<'_>) -> Result<()> {
        self.require_thawed(name)?;
        self.remove(name).map(drop)
    }

    pub(super) fn rename(&mut self, name: Name<'_>, target: Name<'_>) -> Result<()> {
        if name.place.hidden.is_some() {
            self.vacate(target)?;
        }
        let (key, [from, to]) = (self.key(name)?, [self.home(name)?, self.home(target)?]);
        let row = self.lookup().row(&key)?.ok_or(ErrorKind::NoSuchObject)?;
        let target = self.require_absent(target)?;
        // A damaged object can be moved out of the way.
        let Ok(onode) = Onode::decode(&row) else {
            self.staged.set_row(key, None);
            self.staged.set_row(target, Some(row));
            self.count_damaged(from, -1);
            self.count_damaged(to, 1);
            return Ok(());
        };
        let mut onode = self.lookup().counted(onode);
        self.replace_onode(from, key, Some(&onode), None);
        if from.id != to.id {
            self.staged.sharing().rehome(&mut onode, to.id)?;
            let tables = self.lookup().moved_tables(&onode, [from, to])?;
            self.staged.charges_mut().subtract(from.id, tables[0]);
            self.staged.charges_mut().add(to.id, tables[1]);
        }
        onode.version = self.version(None)?;
        self.replace_onode(to, target, None, Some(&onode));
        Ok(())
    }

    /// Removes the object, and says whether there was one.
    ///
    /// A damaged object can be removed too, or it could never be got rid of. What cannot be
    /// decoded leaks, and a repair takes that back.
    pub(super) fn remove(&mut self, name: Name<'_>) -> Result<bool> {
        let (home, key) = (self.home(name)?, self.key(name)?);
        let Some(row) = self.lookup().row(&key)? else { return Ok(false) };
        let Ok(onode) = Onode::decode(&row) else {
            tracing::warn!("{} of a removed object is damaged", Record::Onode);
            self.staged.set_row(key, None);
            self.count_damaged(home, -1);
            return Ok(true);
        };
        let mut onode = self.lookup().counted(onode);
        self.replace_onode(home, key, Some(&onode), None);
        Table::ALL.into_iter().try_for_each(|table| self.clear(home, &mut onode, table))?;
        onode.account().map_or(Ok(()), |account| self.staged.sharing().leave(account))?;
        self.drop_data(&onode).map(|()| true)
    }
}
