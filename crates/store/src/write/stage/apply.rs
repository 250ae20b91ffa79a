//! Sends each operation to the code that does it.

use super::Stage;
use super::object::IfMissing;
use crate::format::keys::{CollectionId, Key, ONODES, Table, UPLOADS};
use crate::format::records::CollectionRecord;
use crate::write::op::{Change, Name, Op};
use crate::write::staged::Staged;
use crate::{ErrorKind, Limit, Result, Version};

impl<'a, 'b> Stage<'a, 'b> {
    pub(in crate::write) fn run(mut self, name: &str, ops: &'b [Op]) -> Result<Staged<'a>> {
        if ops.is_empty() {
            self.collection()?;
        }
        for (place, op) in ops.iter().enumerate() {
            (self.earlier, self.later) = (&ops[..place], &ops[place + 1..]);
            self.apply(name, op)
                .and_then(|()| Limit::Transaction.check(self.staged.rewritten_bytes()))
                .map_err(|error| op.blame(error))?;
            if self.staged.sequel().wanted_copy.is_some() {
                break;
            }
        }
        Ok(self.staged)
    }

    fn apply(&mut self, name: &str, op: &Op) -> Result<()> {
        let record = match op {
            Op::Object(object, change) => return self.change_object(object, change),
            Op::From(..) => unreachable!("`across` has put this collection's own in its place"),
            &Op::AssignVersion(number) => {
                self.staged.set_version(Version::from_caller(number));
                return self.collection().map(drop);
            }
            Op::CreateCollection if self.collection().is_ok() => {
                return Err(ErrorKind::CollectionExists.into());
            }
            Op::CreateCollection => {
                Some(CollectionRecord { id: CollectionId(self.ids.next()?), compression: None })
            }
            &Op::SetCompression(compression) => {
                Some(CollectionRecord { compression, ..self.collection()? })
            }
            Op::RemoveCollection => {
                let id = self.collection()?.id.0;
                let blockers = [
                    (ONODES, ErrorKind::CollectionNotEmpty),
                    (UPLOADS, ErrorKind::UploadInProgress),
                ];
                for (prefix, error) in blockers {
                    if self.lookup().scan(Key::all_of(prefix, id)).next().transpose()?.is_some() {
                        return Err(error.into());
                    }
                }
                None
            }
        };
        self.staged.set_record(name, record);
        Ok(())
    }

    fn change_object(&mut self, name: &Name, change: &Change) -> Result<()> {
        use IfMissing::{Create, Fail};
        match change {
            Change::Touch => self.change(name, Create, |_, _| Ok(())),
            Change::Create => {
                self.require_absent(name).and_then(|_| self.change(name, Create, |_, _| Ok(())))
            }
            Change::Remove if self.remove(name)? => Ok(()),
            Change::Remove => Err(ErrorKind::NoSuchObject.into()),
            Change::Write { offset, data } => {
                self.change(name, Create, |stage, onode| stage.write(onode, *offset, data))
            }
            &Change::Zero { offset, len } => self.change(name, Create, |stage, onode| {
                let (range, size) = (offset..offset + len, onode.size.max(offset + len));
                let started = stage.start_cut(name, onode, range.clone(), size)?;
                if started { Ok(()) } else { stage.zero(onode, range) }
            }),
            &Change::Truncate { size } => self.change(name, Fail, |stage, onode| {
                let started = stage.start_cut(name, onode, size..onode.size, size)?;
                if started { Ok(()) } else { stage.truncate(onode, size) }
            }),
            Change::Set { table, key, value } => self.change(name, Fail, |stage, onode| {
                stage.set_entry(onode, *table, Key::entry(onode.id, *table, key), value);
                Ok(())
            }),
            Change::OmapSetHeader { value } => self.change(name, Fail, |stage, onode| {
                stage.set_entry(onode, Table::Omap, Key::omap_header(onode.id), value);
                Ok(())
            }),
            Change::Unset { table, key } => self.change(name, Fail, |stage, onode| {
                stage.staged.set_row(Key::entry(onode.id, *table, key), None);
                Ok(())
            }),
            Change::Clear { table } => {
                self.change(name, Fail, |stage, onode| stage.clear(onode, *table))
            }
            Change::OmapRemoveRange { first, end } => self.change(name, Fail, |stage, onode| {
                let key = |key| Key::entry(onode.id, Table::Omap, key);
                stage.remove_rows(key(first)..key(end))
            }),
            Change::CloneTo { target, copy: None } => self.clone_object(name, target),
            Change::CloneTo { target, copy: Some(copy) } => self.name_copy(name, target, *copy),
            Change::Require(condition) => self.require(name, condition),
            Change::Step(step) => self.step(name, step),
            &Change::CloneRangeTo { offset, len, ref target, target_offset } => {
                self.clone_range(name, offset..offset.saturating_add(len), target, target_offset)
            }
            Change::RenameTo { target } => self.rename(name, target),
            Change::Replace { target } => {
                self.remove(target).and_then(|_| self.rename(name, target))
            }
        }
    }
}
