//! Which rows may be missing or old.

use std::ops::Range;

use super::damage::Damage;
use super::forgiving::Unreadable;
use crate::format::keys::{
    ATTRIBUTES, COLLECTIONS, CUTS, CollectionId, Key, LayerId, NODES, OMAP, ONODES, ObjectId,
    SHARDS,
};
use crate::kvstore::Gap;
use crate::txn::RESERVED_PREFIXES;

/// The damage found so far, and the keys that it puts in doubt.
#[derive(Debug, Default)]
pub(crate) struct Doubts {
    damage: Vec<Damage>,
    gaps: Vec<Gap>,
    /// Changes were lost, and nothing says to which keys.
    everywhere: bool,
    unreadable: Unreadable,
}

impl Doubts {
    pub(super) fn add(&mut self, damage: Damage) {
        self.everywhere |= matches!(
            damage,
            Damage::Mismatch(_) | Damage::BlueFs(_) | Damage::Journal(_) | Damage::UnreadableLog(_)
        );
        if !self.damage.contains(&damage) {
            self.damage.push(damage);
        }
    }

    /// For the devices, to count what they cannot read.
    pub(super) fn unreadable(&self) -> Unreadable {
        self.unreadable.clone()
    }

    /// Runs `replay`. To that, a block that cannot be read looks like the end of the log.
    pub(super) fn replaying<T>(&mut self, replay: impl FnOnce() -> T) -> T {
        let (outcome, blocks) = self.unreadable.during(replay);
        if blocks > 0 {
            self.add(Damage::UnreadableLog(blocks));
        }
        outcome
    }

    pub(super) fn add_gap(&mut self, gap: Gap) {
        // The engine's rows say what is still to be replayed.
        self.everywhere |= RESERVED_PREFIXES.iter().any(|&prefix| gap.touches(prefix, &[], None));
        self.gaps.push(gap);
    }

    /// Adds where names may be missing. All gaps must be known.
    pub(super) fn add_names<'a>(
        &mut self,
        collections: impl Iterator<Item = (&'a CollectionId, &'a String)>,
    ) {
        if self.everywhere || self.gaps.iter().any(|gap| gap.touches(COLLECTIONS, &[], None)) {
            return self.add(Damage::ANY_NAMES);
        }
        for (id, name) in collections {
            let onodes = Key::all_of(ONODES, id.0);
            for gap in self.gaps.iter().filter(|gap| touches(gap, &onodes)) {
                let [first, last] =
                    gap.bounds(ONODES).map(|key| Some(key?.strip_prefix(&id.0.bytes())?.to_vec()));
                let (collection, first) = (Some(name.clone()), first.unwrap_or_default());
                self.damage.push(Damage::Names { collection, first, last });
            }
        }
    }

    pub(crate) fn damage(&self) -> &[Damage] {
        &self.damage
    }

    pub(super) fn has_row(&self, key: &Key) -> bool {
        self.has_any(&(key.clone()..Key::new(key.prefix, &[&key.bytes, &[0]])))
    }

    /// Whether any shard of a layer is in doubt.
    pub(crate) fn has_layer(&self, layer: LayerId) -> bool {
        self.has_any(&Key::all_of(SHARDS, layer.0))
    }

    /// An old version of a node could lead any tree astray.
    pub(crate) fn has_any_node(&self) -> bool {
        self.gaps.iter().any(|gap| gap.touches(NODES, &[], None))
    }

    /// Whether any other row that leads to an object, or that is its own, is in doubt.
    pub(crate) fn has_object(&self, collection: &str, onode: &Key, id: ObjectId) -> bool {
        let mut own = [ATTRIBUTES, OMAP, CUTS].into_iter();
        self.everywhere
            || self.has_row(&Key::collection(collection))
            || self.has_row(onode)
            || own.any(|prefix| self.has_any(&Key::all_of(prefix, id.0)))
    }

    fn has_any(&self, keys: &Range<Key>) -> bool {
        self.gaps.iter().any(|gap| touches(gap, keys))
    }
}

fn touches(gap: &Gap, Range { start, end }: &Range<Key>) -> bool {
    gap.touches(start.prefix, &start.bytes, Some(&end.bytes))
}
