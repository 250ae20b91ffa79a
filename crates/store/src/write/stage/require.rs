//! Conditions.

use bytes::Bytes;

use super::Stage;
use crate::format::keys::{Key, Table};
use crate::write::op::Name;
use crate::{Condition, ErrorKind, Incarnation, Result, Version};

impl Stage<'_, '_> {
    pub(super) fn require(&self, name: Name<'_>, condition: &Condition) -> Result<()> {
        let onode = self.key(name)?;
        let holds = match condition {
            Condition::Exists => self.lookup().row(&onode)?.is_some(),
            Condition::Absent => self.lookup().row(&onode)?.is_none(),
            Condition::Unchanged(version) => {
                *version == self.below.onode(&onode)?.map_or(Version::ABSENT, |it| it.version)
            }
            Condition::Attribute { key, value } => {
                self.entry(&onode, Table::Attributes, key)? == *value
            }
            Condition::Omap { key, value } => self.entry(&onode, Table::Omap, key)? == *value,
            Condition::MinSize(size) => {
                self.lookup().onode(&onode)?.is_some_and(|onode| onode.size >= *size)
            }
            Condition::NotFrozen => return self.require_thawed(name),
            Condition::Incarnation(incarnation) => {
                self.lookup().onode(&onode)?.map(|it| Incarnation::of(it.id)) == Some(*incarnation)
            }
        };
        if holds { Ok(()) } else { Err(ErrorKind::ConditionFailed(condition.clone()).into()) }
    }

    fn entry(&self, onode: &Key, table: Table, key: &[u8]) -> Result<Option<Bytes>> {
        let Some(onode) = self.lookup().onode(onode)? else { return Ok(None) };
        self.lookup().row(&Key::entry(onode.id, table, key))
    }
}
