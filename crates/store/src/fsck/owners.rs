//! Which objects have rows besides their onode.

use crate::Result;
use crate::format::keys::{Id, LayerId, ObjectId, SHARDS, Table};
use crate::kvstore::{KvStore, Prefix};

/// One pass over each prefix costs far less than a scan for each object, and most small objects
/// have none.
pub(super) struct Owners {
    /// Each is sorted.
    of_shards: Vec<Id>,
    of_attributes: Vec<Id>,
    of_omaps: Vec<Id>,
}

impl Owners {
    pub(super) fn find(kv: &dyn KvStore) -> Result<Self> {
        let owners = |prefix: Prefix| -> Result<Vec<Id>> {
            let mut ids = Vec::new();
            for row in kv.scan(prefix, &[], None) {
                let owner = Id::split(&row?.0).map(|(id, _)| id);
                ids.extend(owner.filter(|id| ids.last() != Some(id)));
            }
            Ok(ids)
        };
        Ok(Self {
            of_shards: owners(SHARDS)?,
            of_attributes: owners(Table::Attributes.prefix())?,
            of_omaps: owners(Table::Omap.prefix())?,
        })
    }

    pub(super) fn has_shards(&self, layer: LayerId) -> bool {
        self.of_shards.binary_search(&layer.0).is_ok()
    }

    pub(super) fn has(&self, object: ObjectId, table: Table) -> bool {
        let owners = match table {
            Table::Attributes => &self.of_attributes,
            Table::Omap => &self.of_omaps,
        };
        owners.binary_search(&object.0).is_ok()
    }
}
