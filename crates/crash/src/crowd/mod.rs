//! Many threads on one store: four write and clone, two read, one lets go of clones, and one moves
//! the objects between collections under them all.
//!
//! The model needs one order of all steps, which several threads do not have. So these threads keep
//! to objects whose every state can be told from one number.

mod counter;
mod locations;

use bluestore::{Store, Transaction};
use bluestore_sync::thread;
use fastrand::Rng;

use self::counter::Counter;
use self::locations::{HOME, Locations};
use crate::Violation;
use crate::driver::allow_injected;
use crate::outcome::clean_fsck;
use crate::rig::Rig;
use crate::watchdog::Log;

const COUNTERS: u8 = 4;

/// The allocation units that its objects can take: each counter has three of three blocks.
pub(crate) const UNITS: u64 = COUNTERS as u64 * 9;

#[derive(Clone, Copy, Debug)]
enum Role {
    Writer(usize),
    Reader,
    Reaper,
    Shuffler,
}

pub(crate) struct Crowd {
    counters: Vec<Counter>,
    locations: Locations,
}

impl Crowd {
    /// Creates its objects in an empty store.
    pub(crate) fn settle(store: &Store) -> Result<Self, Violation> {
        let mut work = Transaction::new();
        work.create_collection();
        let counters = (0..COUNTERS).map(|number| Counter::new(number, &mut work)).collect();
        store.commit(HOME, &work)?;
        Ok(Self { counters, locations: Locations::default() })
    }

    /// Has each thread take up to `steps` steps. It stops at its first error.
    pub(crate) fn work(
        &self,
        store: &Store,
        (rig, log): (&Rig, &Log),
        rng: &mut Rng,
        steps: usize,
    ) -> Result<(), Violation> {
        let writers = (0..self.counters.len()).map(Role::Writer);
        let roles = writers.chain([Role::Reader, Role::Reader, Role::Reaper, Role::Shuffler]);
        thread::scope(|scope| {
            let start = |role| {
                let mut rng = rng.fork();
                let step = move |_| self.step(store, log, role, &mut rng);
                scope.spawn(move || allow_injected(rig, (0..steps).try_for_each(step)))
            };
            let threads: Vec<_> = roles.map(start).collect();
            threads.into_iter().try_for_each(|one| one.join().unwrap_or(Err(Violation::Panic)))
        })
    }

    fn step(&self, store: &Store, log: &Log, role: Role, rng: &mut Rng) -> Result<(), Violation> {
        log.note(format!("{role:?}"));
        let any = &self.counters[rng.usize(..self.counters.len())];
        let (counter, outcome) = match role {
            Role::Writer(own) => {
                ("crowd_writes", self.counters[own].count(store, &self.locations, rng))
            }
            Role::Reader if rng.u8(..4) == 0 => {
                ("crowd_snapshots", any.read_in_snapshot(store, &self.locations))
            }
            Role::Reader => ("crowd_reads", any.read(store, &self.locations)),
            Role::Reaper => ("crowd_reaps", any.unshare(store, rng)),
            Role::Shuffler => ("crowd_moves", self.shuffle(store, rng)),
        };
        // Or the quick ones would be through before the others have begun.
        if !matches!(role, Role::Writer(_)) {
            thread::sleep(crate::stall::MOMENT.mul_f64(rng.f64() / 8.0));
        }
        outcome.map(|()| log.count(counter, 1))
    }

    fn shuffle(&self, store: &Store, rng: &mut Rng) -> Result<(), Violation> {
        let (count, mut renames) = (rng.u8(1..=COUNTERS), Transaction::new());
        renames.create_collection();
        self.counters[..count.into()].iter().for_each(|one| one.rename_from(HOME, &mut renames));
        self.locations.shuffle(store, count, rng.bool().then_some(&renames))
    }

    /// Checks a store that was just mounted, and goes on from what it holds.
    pub(crate) fn check(&self, store: &mut Store) -> Result<(), Violation> {
        clean_fsck(store)?;
        let locations: Result<Vec<_>, _> =
            self.counters.iter().map(|one| one.recover(store)).collect();
        self.locations.recover(&locations?)
    }
}
