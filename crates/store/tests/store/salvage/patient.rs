//! A full store, all that it ever held, and a judge of what a salvage gets out of it.

use std::collections::{BTreeMap, BTreeSet};

use bluestore::{Bytes, CommitMode, Damage, Entry, Query, Salvage, Store, Verdict};

use crate::rig::*;

pub(super) const SIZE: u64 = 24 * MIB;

/// The last commits go here, since damage to them can pass for an unfinished write.
const SCRATCH: &str = "scratch";

#[derive(Clone, Debug, PartialEq)]
struct Content {
    data: Bytes,
    attributes: Vec<Entry>,
    omap: Vec<Entry>,
}

fn content(store: &Store, name: &str) -> bluestore::Result<Content> {
    Ok(Content {
        data: store.read(C, name, 0, u64::MAX)?,
        attributes: Query::all()
            .items(|q| store.attr_list(C, name, q))
            .collect::<Result<_, _>>()?,
        omap: Query::all().items(|q| store.omap_list(C, name, q)).collect::<Result<_, _>>()?,
    })
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Ending {
    Unmounted,
    Killed,
}

pub(super) struct Patient {
    pub(super) rig: WholeRig,
    now: BTreeMap<String, Content>,
    /// Each object's earlier states.
    past: BTreeMap<String, Vec<Content>>,
    /// The blocks of the main device that hold objects' data.
    pub(super) data_blocks: BTreeSet<u64>,
}

impl Patient {
    pub(super) fn new(commit: CommitMode, db_size: Option<u64>, ending: Ending) -> Self {
        let rig = WholeRig::new(SIZE, db_size, commit);
        let (now, past, data_blocks) = Default::default();
        let mut patient = Self { rig, now, past, data_blocks };
        let store = patient.rig.mount();
        patient.fill(&store);
        store.unmount().unwrap();

        let store = patient.rig.mount();
        patient.change_some(&store);
        for name in patient.now.keys() {
            let places = store.placements(C, name, 0..u64::MAX, usize::MAX).unwrap();
            let extents = places.into_iter().flat_map(|place| place.physical);
            patient.data_blocks.extend(extents.flat_map(|extent| extent.step_by(BLOCK as usize)));
        }
        store.commit(SCRATCH, txn().create_collection()).unwrap();
        for name in ["a", "b", "c"] {
            store.commit(SCRATCH, txn().touch(name)).unwrap();
        }
        match ending {
            Ending::Unmounted => store.unmount().unwrap(),
            Ending::Killed => patient.rig.kill(store),
        }
        patient
    }

    fn note(&mut self, store: &Store, name: &str) {
        let old = match store.exists(C, name).unwrap() {
            true => self.now.insert(name.into(), content(store, name).unwrap()),
            false => self.now.remove(name),
        };
        self.past.entry(name.into()).or_default().extend(old);
    }

    /// Objects of every kind, until no more fit.
    fn fill(&mut self, store: &Store) {
        for nth in 0.. {
            let (name, mut work) = (format!("o{nth:04}"), txn());
            match nth % 50 {
                0 => work.write(&name, 200 * KIB, noise(nth, 120 * KIB)),
                1 => work.clone_object(format!("o{:04}", nth - 1), &name),
                2..12 => work.write(&name, 0, noise(nth, 100)),
                _ => work.write(&name, 0, noise(nth, 5000 + nth % 7 * 4000)),
            };
            if nth % 3 == 0 {
                work.attr_set(&name, "owner", noise(nth, 20)).omap_set(&name, "k", noise(nth, 90));
            }
            match store.submit(C, &work) {
                Err(error) if error.is_no_space() => return assert!(nth > 500, "full at {nth}"),
                outcome => drop(outcome.unwrap()),
            }
            self.note(store, &name);
        }
    }

    fn change_some(&mut self, store: &Store) {
        let names: Vec<_> = self.now.keys().cloned().collect();
        let (removed, changed) = (names.iter().step_by(9), names.iter().skip(4).step_by(36));
        for name in removed {
            store.commit(C, txn().remove(name)).unwrap();
            self.note(store, name);
        }
        store.drain().unwrap();
        for (seed, name) in (10_000..).zip(changed) {
            let mut work = txn();
            work.write(name, 10, noise(seed, 50)).omap_set(name, "k", noise(seed, 9));
            store.commit(C, &work).unwrap();
            self.note(store, name);
        }
        store.drain().unwrap();
    }

    pub(super) fn salvage(&self) -> bluestore::Result<Salvage> {
        Salvage::open_on(self.rig.parts(), &options(NO_CACHE))
    }

    /// Asserts that nothing is wrong or missing without a word, and gives the share that is right.
    #[track_caller]
    pub(super) fn judge(&self, salvage: &Salvage, case: &str) -> f64 {
        let (store, mut right) = (salvage.store(), 0);
        let case = format!("{case}: {:?}", salvage.damage());
        let has_c = store.collections().unwrap().contains(&C.into());
        let found = if has_c { names(store, C) } else { Vec::new() };
        for name in &found {
            let Ok(verdict) = salvage.verdict(C, name) else { continue };
            let Ok(content) = content(store, name) else { continue };
            if self.now.get(name) == Some(&content) {
                right += 1;
            } else {
                assert_eq!(verdict, Verdict::MayBeStale, "{name} is wrong; {case}");
                assert!(self.had_parts_of(name, &content), "{name} never was so; {case}");
            }
        }
        for name in self.now.keys().filter(|name| found.binary_search(name).is_err()) {
            let is_owned_up_to = salvage.damage().iter().any(|damage| covers(damage, name));
            assert!(is_owned_up_to, "{name} is silently gone; {case}");
        }
        f64::from(right) / self.now.len() as f64
    }

    /// Whether the object once had this data, and once each of these entries.
    fn had_parts_of(&self, name: &str, found: &Content) -> bool {
        let states = || self.past[name].iter().chain(self.now.get(name));
        states().any(|state| state.data == found.data)
            && found.attributes.iter().all(|it| states().any(|state| state.attributes.contains(it)))
            && found.omap.iter().all(|it| states().any(|state| state.omap.contains(it)))
    }
}

fn covers(damage: &Damage, name: &str) -> bool {
    let Damage::Names { collection, first, last, .. } = damage else { return false };
    collection.as_ref().is_none_or(|collection| collection == C)
        && &first[..] <= name.as_bytes()
        && last.as_ref().is_none_or(|last| name.as_bytes() <= &last[..])
}
