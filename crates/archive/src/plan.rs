//! Chooses the order in which related objects are exported, and what each may be a difference from.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashMap, HashSet};

use bluestore::{FreezeId, Lineage, Readable, Stat};

use crate::error::ensure;
use crate::history::{self, Scope};
use crate::layout::{Base, RemovedRecord};
use crate::{Error, ObjectName, Result, SnapshotTag};

/// A new object is compared with at most this many snapshots of its relatives.
const MOST_GUESSES: usize = 8;

/// What an incremental export starts from. The importing store must have that, frozen as it is here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Since {
    /// Each object's snapshot with this tag. An object without one is new, and one that has only
    /// that is removed. Frozen objects that are older than the tag are not sent again.
    Tag(SnapshotTag),
    /// This frozen object, for an export of one other object.
    Object(ObjectName),
}

pub(crate) struct Listed {
    pub(crate) object: ObjectName,
    pub(crate) stat: Stat,
    pub(crate) lineage: Option<Lineage>,
}

impl Listed {
    pub(crate) fn new(store: &dyn Readable, object: ObjectName) -> Result<Self> {
        let (collection, name) = (&object.collection, &object.name);
        Ok(Self {
            stat: store.stat(collection, name)?,
            lineage: store.lineage(collection, name)?,
            object,
        })
    }

    /// Whether the first format would lose something of it.
    pub(crate) fn is_special(&self) -> bool {
        self.lineage.is_some() || self.stat.frozen.is_some()
    }

    fn family(&self) -> Option<u64> {
        self.lineage.map(|lineage| lineage.family)
    }

    /// The object that it is a state of.
    pub(crate) fn stem(&self) -> ObjectName {
        self.stat.frozen.map_or_else(|| self.object.clone(), |_| self.object.split_tag().0)
    }

    pub(crate) fn as_base(&self) -> Result<(Base, ObjectName)> {
        let id = self.stat.frozen.ok_or_else(|| Error::BaseNotFrozen(self.object.clone()))?;
        Ok((Base::Frozen { object: self.object.clone(), id: id.into() }, self.object.clone()))
    }
}

pub(crate) struct Item {
    pub(crate) listed: Listed,
    /// Each with its name in the store. The likeliest is first.
    pub(crate) bases: Vec<(Base, ObjectName)>,
}

/// Objects that may refer to each other, each only to earlier ones. They appear together.
#[derive(Default)]
pub(crate) struct Group {
    pub(crate) items: Vec<Item>,
    pub(crate) removed: Vec<RemovedRecord>,
}

impl Group {
    fn earlier(&self, index: usize) -> (Base, ObjectName) {
        (Base::Earlier(index as u64), self.items[index].listed.object.clone())
    }
}

/// For a full export: a group for each family, and for each frozen object without one.
pub(crate) fn families(all: Vec<Listed>) -> Vec<Group> {
    let (mut families, mut alone) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for listed in all {
        match listed.lineage {
            Some(lineage) => families.entry(lineage.family).or_default().push((lineage, listed)),
            None => {
                alone.push(Group { items: vec![Item { listed, bases: vec![] }], removed: vec![] })
            }
        }
    }
    families.into_values().map(family).chain(alone).collect()
}

/// Each object comes before its clones, and those from the newest to the oldest. So a disk is followed
/// by its snapshots, each of which is most like the one before.
fn family(mut members: Vec<(Lineage, Listed)>) -> Group {
    members.sort_by_key(|(lineage, _)| lineage.id);
    let ids: HashSet<u64> = members.iter().map(|(lineage, _)| lineage.id).collect();
    let mut clones = HashMap::<Option<u64>, Vec<_>>::new();
    for (lineage, listed) in members {
        // A clone is newer than its origin, so only damage could make a circle.
        let origin = lineage.origin.filter(|origin| ids.contains(origin) && *origin < lineage.id);
        clones.entry(origin).or_default().push((lineage, listed));
    }
    let mut pending = clones.remove(&None).unwrap_or_default();
    pending.sort_by_key(|(lineage, _)| Reverse(lineage.id));

    let (mut group, mut indexes, mut last_clone_of) =
        (Group::default(), HashMap::new(), HashMap::new());
    while let Some((Lineage { id, origin, .. }, listed)) = pending.pop() {
        let index = group.items.len();
        let sibling = last_clone_of.insert(origin, index);
        let parent = origin.and_then(|origin| indexes.get(&origin).copied());
        let mut guesses = Vec::new();
        for guess in [sibling, parent, index.checked_sub(1)].into_iter().flatten() {
            guesses.extend((!guesses.contains(&guess)).then_some(guess));
        }
        let bases = guesses.into_iter().map(|guess| group.earlier(guess)).collect();
        group.items.push(Item { listed, bases });
        indexes.insert(id, index);
        pending.extend(clones.remove(&Some(id)).unwrap_or_default());
    }
    group
}

/// For an incremental export, which is one group.
pub(crate) fn changes(store: &dyn Readable, scope: &Scope, since: &Since) -> Result<Group> {
    let (tag, one) = match (since, scope) {
        (Since::Tag(tag), Scope::Object(one)) => (tag, Some(one)),
        (Since::Tag(tag), _) => (tag, None),
        (Since::Object(base), Scope::Object(one)) => {
            let bases = vec![Listed::new(store, base.clone())?.as_base()?];
            let items = vec![Item { listed: Listed::new(store, one.clone())?, bases }];
            return Ok(Group { items, removed: Vec::new() });
        }
        (Since::Object(_), _) => return Err(Error::BaseForMany),
    };
    let mut all = Vec::new();
    for collection in scope.collections(store)? {
        for object in scope.objects(store, &collection) {
            all.push(Listed::new(store, object?)?);
        }
    }
    let (mut bases, others): (Vec<_>, Vec<_>) =
        all.into_iter().partition(|it| tag.is_on(&it.object));
    // One snapshot alone is compared with its sibling.
    if let Some(sibling) = one.filter(|_| bases.is_empty()).map(|one| tag.of(&one.split_tag().0))
        && history::stat(store, &sibling)?.is_some()
    {
        return changes(store, scope, &Since::Object(sibling));
    }
    ensure(!bases.is_empty(), Error::NoSuchTag(tag.clone()))?;
    bases.sort_by_key(|base| base.stem());
    let mut removed = Vec::new();
    for base in &bases {
        let object = base.stem();
        if one.is_none_or(|one| *one == object) && history::stat(store, &object)?.is_none() {
            removed.push(RemovedRecord { object, base: base.as_base()?.0 });
        }
    }
    Ok(Group { removed, ..since_bases(&bases, others)? })
}

/// `bases` are in the order of their stems.
fn since_bases(bases: &[Listed], mut others: Vec<Listed>) -> Result<Group> {
    let mut by_family = HashMap::<_, Vec<_>>::new();
    for base in bases {
        base.as_base()?;
        by_family.entry(base.family()).or_default().push(base);
    }
    let mut group = Group::default();

    // The store's versions tell what has come here since. Imported snapshots can have them in any
    // order, so their times must agree.
    let versions = bases.iter().map(|base| base.stat.version);
    let first_version = versions.reduce(|a, b| if b.is_before(a) { b } else { a });
    let first_time = bases.iter().filter_map(|base| base.stat.frozen).map(FreezeId::time).min();
    // A cluster's versions rise within each collection.
    let mut first_numbers = HashMap::new();
    for Listed { object, stat, .. } in bases {
        let number = stat.version.assigned();
        let first = first_numbers.entry(&object.collection).or_insert(number);
        *first = number.min(*first);
    }
    let is_old = |Listed { object, stat, .. }: &Listed| {
        let first_number = first_numbers.get(&object.collection).copied().flatten();
        let came_before = first_version.is_some_and(|first| stat.version.is_before(first))
            || stat.version.assigned().zip(first_number).is_some_and(|(own, first)| own < first);
        came_before && stat.frozen.is_some_and(|id| Some(id.time()) < first_time)
    };
    let own_base = |stem| bases.binary_search_by_key(&stem, Listed::stem).ok().map(|at| &bases[at]);
    others.retain(|other| !(is_old(other) && own_base(other.stem()).is_some()));
    others.sort_by_cached_key(|it| {
        (it.stem(), it.stat.frozen.is_none(), it.stat.frozen.map(FreezeId::time))
    });

    for listed in others {
        let (stem, index) = (listed.stem(), group.items.len());
        let previous = group.items.last().filter(|last| last.listed.stem() == stem);
        let relatives = listed.family().and_then(|family| by_family.get(&Some(family)));
        let guesses = match (previous, own_base(stem)) {
            // A split or a merge may have brought it here, so the import must find that it has it.
            _ if is_old(&listed) => vec![listed.as_base()?],
            (Some(_), _) => vec![group.earlier(index - 1)],
            (None, Some(own)) => vec![own.as_base()?],
            (None, None) => {
                let relatives = relatives.into_iter().flatten().take(MOST_GUESSES);
                relatives.map(|base| base.as_base()).collect::<Result<_>>()?
            }
        };
        group.items.push(Item { listed, bases: guesses });
    }
    Ok(group)
}
