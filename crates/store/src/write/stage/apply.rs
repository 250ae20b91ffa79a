//! Sends each operation to the code that does it.

use super::Stage;
use super::object::IfMissing;
use crate::format::keys::{CollectionId, Key, ONODES, Table, UPLOADS};
use crate::format::records::CollectionRecord;
use crate::write::op::{Name, Op};
use crate::write::operation::Operation::{self, *};
use crate::write::staged::Staged;
use crate::{ErrorKind, FreezeId, Limit, Result, Version};

impl<'a, 'b> Stage<'a, 'b> {
    pub(in crate::write) fn run(mut self, ops: &'b [Op]) -> Result<Staged<'a>> {
        if ops.is_empty() {
            self.collection()?;
        }
        for (index, op) in ops.iter().enumerate() {
            self.later = &ops[index + 1..];
            let applied = match op.objects() {
                [Some(name), Some(target)] => self.apply_to_pair(op, name, target),
                [Some(name), None] => self.apply_to_object(&op.operation, name),
                [None, _] => self.apply_to_collection(&op.operation),
            };
            applied
                .and_then(|()| Limit::Transaction.check(self.staged.rewritten_bytes()))
                .map_err(|error| op.blame(error))?;
        }
        Ok(self.staged)
    }

    fn apply_to_collection(&mut self, operation: &Operation) -> Result<()> {
        let record = match *operation {
            AssignVersion { number } => {
                self.staged.set_version(Version::from_caller(number));
                return self.collection().map(drop);
            }
            HintLifetime { lifetime } => {
                self.staged.retag(|tag| tag.lifetime(lifetime));
                return self.collection().map(drop);
            }
            TolerateDamage => {
                self.tolerates_damage = true;
                return self.collection().map(drop);
            }
            CreateCollection if self.collection().is_ok() => {
                return Err(ErrorKind::CollectionExists.into());
            }
            CreateCollection => Some(CollectionRecord::new(CollectionId(self.new_id()?))),
            SetCompression { compression } => {
                compression.inspect(|it| it.warn_if_useless(self.layout().unit));
                Some(CollectionRecord { compression, ..self.collection()? })
            }
            SetQuota { quota } => {
                let record = CollectionRecord { quota, ..self.collection()? };
                self.meter(record)?;
                Some(record)
            }
            RemoveCollection => {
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
                self.staged.charges_mut().remove_collection(CollectionId(id));
                None
            }
            _ => unreachable!("every other operation names an object"),
        };
        self.staged.set_record(self.writer.name, record);
        Ok(())
    }

    fn apply_to_object(&mut self, operation: &Operation, name: Name<'_>) -> Result<()> {
        let table = match operation {
            AttrSet { .. } | AttrRemove { .. } | AttrClear { .. } => Table::Attributes,
            _ => Table::Omap,
        };
        let if_missing = match operation {
            Require { condition, .. } => return self.require(name, condition),
            Remove { .. } if self.remove(name)? => return Ok(()),
            Remove { .. } => return Err(ErrorKind::NoSuchObject.into()),
            Touch { .. } => return self.touch(name),
            Freeze { id, .. } => {
                return self.set_frozen(name, id.or_else(|| Some(FreezeId::random())));
            }
            Thaw { .. } => return self.set_frozen(name, None),
            Create { .. } => self.require_absent(name).map(|_| IfMissing::Create)?,
            Write { .. } | Zero { .. } => IfMissing::Create,
            _ => IfMissing::Fail,
        };
        let home = self.home(name)?;
        self.change(name, if_missing, |stage, onode| {
            let id = onode.id;
            let row = |key| Key::entry(id, table, key);
            match operation {
                Create { .. } => {}
                Write { offset, data, .. } => stage.write(onode, *offset, data)?,
                &Zero { offset, len, .. } => {
                    let (range, size) = (offset..offset + len, onode.size.max(offset + len));
                    if !stage.start_cut(name, onode, range.clone(), size)? {
                        stage.zero(onode, range)?;
                    }
                }
                &MarkLost { offset, len, .. } => stage.mark_lost(onode, offset..offset + len)?,
                &Truncate { size, .. } => {
                    if !stage.start_cut(name, onode, size..onode.size, size)? {
                        stage.truncate(onode, size)?;
                    }
                }
                AttrSet { key, value, .. } | OmapSet { key, value, .. } => {
                    stage.set_entry(home, onode, (table, row(key)), Some(value))?;
                }
                AttrRemove { key, .. } | OmapRemove { key, .. } => {
                    stage.set_entry(home, onode, (table, row(key)), None)?;
                }
                AttrClear { .. } | OmapClear { .. } => stage.clear(home, onode, table)?,
                OmapRemoveRange { first, end, .. } => {
                    stage.remove_rows(home, row(first)..row(end))?
                }
                OmapSetHeader { value, .. } => {
                    stage.set_entry(home, onode, (table, Key::omap_header(id)), Some(value))?;
                }
                _ => unreachable!("every other operation names no object, or two"),
            }
            Ok(())
        })
    }

    fn apply_to_pair(&mut self, op: &Op, name: Name<'_>, target: Name<'_>) -> Result<()> {
        match op.operation {
            CloneObject { .. } => self.clone_object(name, target),
            CloneRange { offset, len, target_offset, .. } => {
                self.clone_range(name, offset..offset.saturating_add(len), target, target_offset)
            }
            Rename { .. } => self.rename(name, target),
            _ => unreachable!("`across` has put this collection's own operations in its place"),
        }
    }
}
