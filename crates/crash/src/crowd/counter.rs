//! An object that one thread counts up in, while others read it.
//!
//! One transaction clones the object to its *shadow*, overwrites it, and sets its omap, so the three
//! must always agree. Some also clone it to its *spare clone*, which no split moves: after one, two
//! collections share space.

use std::ops::RangeInclusive;

use bluestore::{Store, Transaction};
use bluestore_sync::atomic::AtomicU64;
use bluestore_sync::atomic::Ordering::SeqCst;
use bluestore_sync::thread;
use fastrand::Rng;

use super::locations::{ASIDE, HOME, Locations, is_missing};
use crate::outcome::agree;
use crate::{Name, Violation};

const VERSION_KEY: &str = "version";

/// Two blocks that are written directly, and a part of one that is deferred.
fn content(version: u64) -> Vec<u8> {
    version.to_le_bytes().repeat(1100)
}

pub(super) struct Counter {
    name: String,
    /// The last version that the store may have.
    offered: AtomicU64,
    /// The last that readers must see.
    accepted: AtomicU64,
    /// The last that must survive a crash.
    acknowledged: AtomicU64,
}

impl Counter {
    /// Adds to `work` what creates it.
    pub(super) fn new(number: u8, work: &mut Transaction) -> Self {
        let [offered, accepted, acknowledged] = [1; 3].map(AtomicU64::new);
        let counter = Self { name: number.to_string(), offered, accepted, acknowledged };
        counter.step_to(1, work.write(&counter.name, 0, content(0)));
        counter
    }

    fn shadow(&self) -> String {
        format!("{}.old", self.name)
    }

    fn spare_clone(&self) -> String {
        format!("~{}", self.name)
    }

    fn step_to(&self, version: u64, work: &mut Transaction) {
        let name = &self.name;
        work.clone_object(name, self.shadow()).write(name, 0, content(version));
        work.omap_set(name, VERSION_KEY, version.to_string());
    }

    /// The version that `data` is, which must be whole and `allowed`.
    fn version_of(&self, data: &[u8], allowed: RangeInclusive<u64>) -> Result<u64, Violation> {
        let (name, version) = (&self.name, data.first_chunk().copied().map(u64::from_le_bytes));
        let fault = match version.filter(|&version| data == content(version)) {
            Some(version) if allowed.contains(&version) => return Ok(version),
            Some(version) => format!("counter {name} is at {version}, not in {allowed:?}"),
            None => format!("counter {name} is a mixture of versions"),
        };
        Err(Violation::WrongAnswer(fault))
    }

    /// Only one thread may call this, and not again after an error.
    pub(super) fn count(
        &self,
        store: &Store,
        locations: &Locations,
        rng: &mut Rng,
    ) -> Result<(), Violation> {
        let version = self.offered.fetch_add(1, SeqCst) + 1;
        let (keeps, leads, waits) = (rng.u8(..4) == 0, rng.u8(..4) == 0, rng.u8(..4) == 0);
        let commit = locations.wherever(|home| {
            let mut work = Transaction::new();
            self.step_to(version, &mut work);
            if keeps && home == HOME {
                work.clone_object(&self.name, self.spare_clone());
            }
            if leads {
                store.commit(home, &work).map(|()| None)
            } else {
                store.submit(home, &work).map(Some)
            }
        })?;
        self.accepted.store(version, SeqCst);
        if leads || waits {
            commit.map_or(Ok(()), |commit| commit.wait())?;
            self.acknowledged.store(version, SeqCst);
        }
        Ok(())
    }

    pub(super) fn read(&self, store: &Store, locations: &Locations) -> Result<(), Violation> {
        let least = self.accepted.load(SeqCst);
        let data = locations.wherever(|home| store.read(home, &self.name, 0, u64::MAX))?;
        self.version_of(&data, least..=self.offered.load(SeqCst)).map(drop)
    }

    /// Its three parts must agree in a snapshot, however long the reader takes.
    pub(super) fn read_in_snapshot(
        &self,
        store: &Store,
        locations: &Locations,
    ) -> Result<(), Violation> {
        let least = self.accepted.load(SeqCst);
        let (data, noted, shadow) = locations.wherever(|home| {
            let (snapshot, name) = (store.snapshot(home)?, &self.name);
            let data = snapshot.read(name, 0, u64::MAX)?;
            thread::sleep(crate::stall::MOMENT / 4);
            Ok((
                data,
                snapshot.omap_get(name, VERSION_KEY)?,
                snapshot.read(self.shadow(), 0, u64::MAX)?,
            ))
        })?;
        let version = self.version_of(&data, least..=self.offered.load(SeqCst))?;
        agree("the version in a snapshot's omap", noted, Some(version.to_string().into()))?;
        self.version_of(&shadow, version - 1..=version - 1).map(drop)
    }

    /// Adds to `work` what takes the counter from the collection `from`.
    pub(super) fn rename_from(&self, from: Name, work: &mut Transaction) {
        for name in [self.name.clone(), self.shadow()] {
            work.rename_from(from, &name, &name);
        }
    }

    /// Checks the spare clone, and says whether there is one.
    fn has_spare_clone(&self, store: &Store) -> Result<bool, Violation> {
        match store.read(HOME, self.spare_clone(), 0, u64::MAX) {
            Err(error) if is_missing(&error) => Ok(false),
            data => self.version_of(&data?, 0..=self.offered.load(SeqCst)).map(|_| true),
        }
    }

    /// Has the spare clone give up its share of the space. Only one thread may call this.
    pub(super) fn unshare(&self, store: &Store, rng: &mut Rng) -> Result<(), Violation> {
        if self.has_spare_clone(store)? {
            let mut work = Transaction::new();
            match rng.bool() {
                true => work.remove(self.spare_clone()),
                false => work.write(self.spare_clone(), 0, content(0)),
            };
            drop(store.submit(HOME, &work)?);
        }
        Ok(())
    }

    /// Checks what a mount has recovered, goes on from it, and says where the object is.
    pub(super) fn recover(&self, store: &Store) -> Result<Name, Violation> {
        let name = &self.name;
        let is_home = store.exists(HOME, name)?;
        agree("whether the counter is aside", store.exists(ASIDE, name)?, !is_home)?;
        let home = if is_home { HOME } else { ASIDE };
        let allowed = self.acknowledged.load(SeqCst)..=self.offered.load(SeqCst);
        let version = self.version_of(&store.read(home, name, 0, u64::MAX)?, allowed)?;
        let noted = store.omap_get(home, name, VERSION_KEY)?;
        agree("the version in the omap", noted, Some(version.to_string().into()))?;
        self.version_of(&store.read(home, self.shadow(), 0, u64::MAX)?, version - 1..=version - 1)?;
        for mark in [&self.offered, &self.accepted, &self.acknowledged] {
            mark.store(version, SeqCst);
        }
        self.has_spare_clone(store).map(|_| home)
    }
}
