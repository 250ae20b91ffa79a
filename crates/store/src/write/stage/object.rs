//! Operations on whole objects, and the onode's way in and out of the stage.

use super::Stage;
use crate::format::keys::{Key, ObjectId, Table};
use crate::format::records::Onode;
use crate::write::op::Name;
use crate::{ErrorKind, Record, Result, Version};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum IfMissing {
    Create,
    Fail,
}

impl Stage<'_, '_> {
    pub(super) fn key(&self, name: Name<'_>) -> Result<Key> {
        Ok(name.key(self.collection()?.id))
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
            let key = self.key(name)?;
            let before = self.lookup().onode(&key)?;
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
                self.staged.usage_mut().objects += i64::from(before.is_none());
                self.staged.set_row(key, Some(onode.encode()));
            }
            Ok(result)
        };
        edit().map_err(|error: crate::Error| error.on_object(name.bytes))
    }

    pub(super) fn require_absent(&self, name: Name<'_>) -> Result<Key> {
        let key = self.key(name)?;
        match self.lookup().row(&key)? {
            Some(_) => Err(crate::Error::from(ErrorKind::ObjectExists).on_object(name.bytes)),
            None => Ok(key),
        }
    }

    pub(super) fn rename(&mut self, name: Name<'_>, target: Name<'_>) -> Result<()> {
        if name.place.hidden.is_some() {
            self.remove(target)?;
        }
        let key = self.key(name)?;
        let mut row = self.lookup().row(&key)?.ok_or(ErrorKind::NoSuchObject)?;
        let target = self.require_absent(target)?;
        // A damaged object can be moved out of the way.
        if let Ok(mut onode) = Onode::decode(&row) {
            onode.version = self.version(None)?;
            row = onode.encode();
        }
        self.staged.set_row(key, None);
        self.staged.set_row(target, Some(row));
        Ok(())
    }

    /// Removes the object, and says whether there was one.
    ///
    /// A damaged object can be removed too, or it could never be got rid of. What cannot be
    /// decoded leaks, and a repair takes that back.
    pub(super) fn remove(&mut self, name: Name<'_>) -> Result<bool> {
        let key = self.key(name)?;
        let Some(row) = self.lookup().row(&key)? else { return Ok(false) };
        self.staged.set_row(key, None);
        self.staged.usage_mut().objects -= 1;
        match Onode::decode(&row) {
            Ok(mut onode) => {
                Table::ALL.into_iter().try_for_each(|table| self.clear(&mut onode, table))?;
                match self.is_long(&onode, &(0..onode.size))? {
                    true => self.hide(name, &onode)?,
                    false => self.drop_data(&mut onode)?,
                }
            }
            Err(_) => tracing::warn!("{} of a removed object is damaged", Record::Onode),
        }
        Ok(true)
    }
}
