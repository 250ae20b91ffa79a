//! Random operations on a store that is full. A clean refusal is the only error, and a removal never
//! gets one.
//!
//! Filling a store with metadata takes thousands of objects, so this has a model of its own.

use std::collections::BTreeMap;

use bluestore::{Bytes, ErrorKind, Query, Snapshot, Store, Transaction};
use fastrand::Rng;

use crate::outcome::{agree, clean_fsck};
use crate::probe::unless_expired;
use crate::watchdog::Log;
use crate::workload::pick;
use crate::{Data, Violation};

const COLLECTION: &str = "full";

/// What the store must hold. Each change is committed before the next, so there is one such state.
#[derive(Clone, Default)]
pub(crate) struct Contents {
    objects: BTreeMap<String, Object>,
    names_used: u64,
}

#[derive(Clone, Default, PartialEq)]
struct Object {
    data: Bytes,
    omap: BTreeMap<Vec<u8>, Bytes>,
}

/// What one transaction does to each of its objects.
#[derive(Clone, Copy, Debug)]
enum Edit {
    Create { name_len: usize, len: u64 },
    Append(u64),
    Overwrite(u64),
    Zero(u64),
    TruncateTo(u64),
    TruncateBy(u64),
    OmapAdd { key_len: usize, len: u64 },
    OmapRemove,
    OmapClear,
    Clone,
    Rename { name_len: usize },
    Remove,
}

impl Edit {
    fn growth(rng: &mut Rng) -> Self {
        let len = pick(rng, &[0, 300, 2000, 2000, 4096, 4096, 20_000]);
        match rng.u8(..6) {
            0 => Self::OmapAdd { key_len: pick(rng, &[8, 3000]), len: 700 + len },
            _ => Self::Create {
                name_len: if len == 0 { 1500 } else { pick(rng, &[8, 8, 500]) },
                len,
            },
        }
    }

    fn any(rng: &mut Rng) -> Self {
        let len = pick(rng, &[1, 2000, 4096]);
        match rng.u8(..14) {
            0 => Self::growth(rng),
            1 => Self::Append(len),
            2 => Self::Overwrite(len),
            3 | 4 => Self::Zero(len),
            5 | 6 => Self::TruncateTo(pick(rng, &[0, 100, 2000, 2000])),
            7..10 => Self::TruncateBy(1),
            10 => pick(rng, &[Self::OmapRemove, Self::OmapClear]),
            11 => Self::Clone,
            12 => Self::Rename { name_len: pick(rng, &[8, 1500]) },
            _ => Self::Remove,
        }
    }
}

/// A transaction, and what it makes of the objects that it names.
#[derive(Default)]
struct Planned {
    transaction: Transaction,
    after: Vec<(String, Option<Object>)>,
}

impl Contents {
    /// Fills the store, works on it, and removes a part.
    pub(crate) fn live(
        &mut self,
        store: &Store,
        rng: &mut Rng,
        log: &Log,
    ) -> Result<(), Violation> {
        if store.collections()?.is_empty() {
            store.commit(COLLECTION, Transaction::new().create_collection())?;
        }
        let first = Edit::Create { name_len: 8, len: 2000 };
        let last = Edit::Create { name_len: 8, len: 4096 };
        self.try_edit(store, (first, 1), rng, log)?;
        for batch in [(Edit::growth(rng), 100), (Edit::growth(rng), 20), (last, 8)] {
            while self.try_edit(store, batch, rng, log)? && !self.objects.is_empty() {}
        }
        let snapshot = rng.bool().then(|| store.snapshot(COLLECTION)).transpose()?;
        let then = self.clone();
        for _ in 0..4 {
            let batch = (Edit::any(rng), pick(rng, &[1, 30, 300, 3000]));
            for _ in 0..rng.u8(1..12) {
                self.try_edit(store, batch, rng, log)?;
            }
            self.remove(store, 1, rng, log)?;
        }
        if let Some(snapshot) = snapshot {
            unless_expired(then.check_in(&snapshot))?;
        }
        (0..rng.u8(..20)).try_for_each(|_| self.remove(store, 64, rng, log))
    }

    pub(crate) fn empty(
        &mut self,
        store: &Store,
        rng: &mut Rng,
        log: &Log,
    ) -> Result<(), Violation> {
        while !self.objects.is_empty() {
            self.remove(store, 64, rng, log)?;
        }
        let space = store.statfs()?;
        agree("what is left of an emptied store", (space.objects, space.allocated), (0, 0))
    }

    pub(crate) fn check(&self, store: &mut Store) -> Result<(), Violation> {
        if !store.collections()?.is_empty() {
            self.check_in(&store.snapshot(COLLECTION)?)?;
        }
        clean_fsck(store).map(drop)
    }

    fn check_in(&self, snapshot: &Snapshot<'_>) -> Result<(), Violation> {
        let names: Vec<_> = Query::all().items(|it| snapshot.list(it)).collect::<Result<_, _>>()?;
        agree("the number of objects", names.len(), self.objects.len())?;
        for (name, expected) in &self.objects {
            let omap = Query::all().items(|query| snapshot.omap_list(name, query));
            let (data, omap) = (snapshot.read(name, 0, u64::MAX)?, omap.collect::<Result<_, _>>()?);
            agree(
                "a differing object",
                (Object { data, omap } != *expected).then_some(name),
                None,
            )?;
        }
        Ok(())
    }

    fn remove(
        &mut self,
        store: &Store,
        most: usize,
        rng: &mut Rng,
        log: &Log,
    ) -> Result<(), Violation> {
        agree(
            "whether a removal was taken",
            self.try_edit(store, (Edit::Remove, most), rng, log)?,
            true,
        )
    }

    /// Says whether the store has taken it.
    fn try_edit(
        &mut self,
        store: &Store,
        (edit, count): (Edit, usize),
        rng: &mut Rng,
        log: &Log,
    ) -> Result<bool, Violation> {
        let names = match edit {
            Edit::Create { name_len, .. } => {
                (0..count).map(|_| self.new_name(name_len, rng)).collect()
            }
            _ => rng.choose_multiple(self.objects.keys().cloned(), count),
        };
        log.note(format!("{edit:?} of {} objects", names.len()));
        let mut planned = Planned::default();
        names.into_iter().for_each(|name| self.plan(edit, name, &mut planned, rng));
        match store.commit(COLLECTION, &planned.transaction) {
            Err(error) if matches!(error.kind(), ErrorKind::NoSpace { .. }) => {
                log.note(format!("  {error}"));
                log.count("no_space", 1);
                return Ok(false);
            }
            outcome => outcome?,
        }
        for (name, object) in planned.after {
            match object {
                Some(object) => self.objects.insert(name, object),
                None => self.objects.remove(&name),
            };
        }
        Ok(true)
    }

    /// RocksDB would store a shared prefix only once.
    fn new_name(&mut self, len: usize, rng: &mut Rng) -> String {
        self.names_used += 1;
        let letters: String = (0..len).map(|_| rng.lowercase()).collect();
        format!("{letters}{}", self.names_used)
    }

    fn plan(&mut self, edit: Edit, name: String, planned: &mut Planned, rng: &mut Rng) {
        let (Planned { transaction, after }, seed) = (planned, rng.u16(..));
        let mut object = self.objects.get(&name).cloned().unwrap_or_default();
        let (size, noise) = (object.data.len() as u64, |len| Data::Noise(seed, len));
        let mut data = object.data.to_vec();
        match edit {
            Edit::Create { len, .. } | Edit::Append(len) | Edit::Overwrite(len) => {
                let (at, new) =
                    (if let Edit::Append(_) = edit { size } else { 0 }, noise(len).bytes());
                data.resize(size.max(at + len) as usize, 0);
                data[at as usize..][..new.len()].copy_from_slice(&new);
                transaction.write(&name, at, new);
            }
            Edit::Zero(len) => {
                data[..len.min(size) as usize].fill(0);
                transaction.zero(&name, 0, len.min(size));
            }
            Edit::TruncateTo(len) | Edit::TruncateBy(len) => {
                let len =
                    if let Edit::TruncateTo(_) = edit { len } else { size.saturating_sub(len) };
                data.resize(len as usize, 0);
                transaction.truncate(&name, len);
            }
            Edit::OmapAdd { key_len, len } => {
                let (value, key) = (noise(len).bytes(), self.new_name(key_len, rng));
                transaction.omap_set(&name, &key, value.clone());
                object.omap.insert(key.into(), value);
            }
            Edit::OmapRemove => {
                transaction.omap_remove(&name, object.omap.pop_first().unwrap_or_default().0);
            }
            Edit::OmapClear => {
                transaction.omap_clear(&name);
                object.omap.clear();
            }
            Edit::Clone => {
                let target = self.new_name(8, rng);
                transaction.clone_object(&name, &target);
                return after.push((target, Some(object)));
            }
            Edit::Rename { name_len } => {
                let target = self.new_name(name_len, rng);
                transaction.rename(&name, &target);
                return after.extend([(name, None), (target, Some(object))]);
            }
            Edit::Remove => {
                transaction.remove(&name);
                return after.push((name, None));
            }
        }
        after.push((name, Some(Object { data: data.into(), ..object })));
    }
}
