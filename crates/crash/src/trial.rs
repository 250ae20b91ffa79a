//! One store, from mkfs through its lives. A life is a mount, a check, steps, and an end.

use bluestore_sync::thread;

use bluestore::Store;
use fastrand::Rng;

use crate::crowd::Crowd;
use crate::driver::{Driver, allow_injected};
use crate::full::Contents;
use crate::rig::{Crash, Rig};
use crate::setup::Setup;
use crate::watchdog::Log;
use crate::{History, Model, Step, Violation, stall};

pub(crate) struct Trial<'a> {
    setup: &'a Setup,
    pub(crate) log: &'a Log,
    pub(crate) rig: Rig,
    users: Users,
}

/// Who uses the store, and so knows what it must hold.
enum Users {
    One(History),
    Many(Crowd),
    Filler(Contents),
}

/// What happens once the steps have run out, if the power is still on.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum End {
    Unmount,
    Cut,
}

impl<'a> Trial<'a> {
    /// `luck` seeds the device's choices apart from the setup.
    pub(crate) fn new(
        setup: &'a Setup,
        log: &'a Log,
        rng: &mut Rng,
        luck: u64,
    ) -> Result<Self, Violation> {
        let mkfs = setup.mkfs_options(rng);
        let hardware = setup.hardware(rng, &mkfs);
        log.note(format!("mkfs {hardware:?} {mkfs:?}"));
        let rig = Rig::new(&hardware, luck);
        Store::mkfs_on(rig.parts(&setup.own)?, &mkfs)?;
        Ok(Self { setup, log, rig, users: Users::One(History::default()) })
    }

    /// Mounts the store and checks it. `None` if a cut or a fault that was armed came first.
    pub(crate) fn mount(&mut self, rng: &mut Rng) -> Result<Option<Store>, Violation> {
        let mut options = self.setup.mount_options(rng);
        let rng = &mut rng.fork();
        let parts = self.rig.parts(&self.setup.own);
        let parts = parts.map(|parts| self.setup.complete(parts, &mut options, rng));
        self.log.note(format!("mount {options:?}"));
        match (parts.and_then(|parts| Store::mount_on(parts, &options)), self.rig.disarm()) {
            (Ok(mut store), true) => {
                match &mut self.users {
                    Users::Many(crowd) => crowd.check(&mut store)?,
                    Users::Filler(contents) => contents.check(&mut store)?,
                    Users::One(history) => {
                        self.log.count("unacknowledged_lost", history.check(&mut store)? as u64);
                    }
                }
                self.log.count("checks", 1);
                Ok(Some(store))
            }
            (mounted, _) => {
                self.log.count("crashes_in_recovery", 1);
                allow_injected(&self.rig, mounted.map(drop).map_err(Violation::from)).map(|()| None)
            }
        }
    }

    /// Takes steps until there are no more or the store has stopped, and closes it.
    pub(crate) fn live(
        &mut self,
        store: Store,
        rng: &mut Rng,
        mut next: impl FnMut(&Model) -> Option<Step>,
        end: End,
    ) -> Result<(), Violation> {
        let Self { rig, log, users: Users::One(history), .. } = self else {
            panic!("a crowd has the store");
        };
        sometimes_stalling(rig, rng, |_| {
            let mut driver = Driver::new(&store, rig, log, history);
            while driver.is_alive()
                && let Some(step) = next(driver.history.model())
            {
                driver.take(&step)?;
            }
            if end == End::Cut {
                rig.power().cut();
            }
            let commits = driver.finish()?;
            allow_injected(rig, unmount(store, log).map(|()| history.acknowledge_all()))?;
            // Asked last, so that an acknowledgement at the very moment of the cut binds too.
            for (ticket, commit) in commits {
                let outcome = commit.wait().map(|()| history.acknowledge(ticket));
                allow_injected(rig, outcome.map_err(Violation::from))?;
            }
            Ok(())
        })
    }

    /// Gives the empty store to a crowd.
    pub(crate) fn settle_crowd(&mut self, rng: &mut Rng) -> Result<(), Violation> {
        let store = self.mount(rng)?.expect("nothing is armed");
        self.users = Users::Many(Crowd::settle(&store)?);
        unmount(store, self.log)
    }

    /// Like [`live`](Self::live), with the crowd's threads taking `steps` steps each.
    pub(crate) fn live_crowded(
        &self,
        store: Store,
        rng: &mut Rng,
        steps: usize,
        end: End,
    ) -> Result<(), Violation> {
        let Self { rig, users: Users::Many(crowd), .. } = self else {
            panic!("no crowd has settled");
        };
        sometimes_stalling(rig, rng, |rng| {
            crowd.work(&store, (rig, self.log), rng, steps)?;
            if end == End::Cut {
                rig.power().cut();
            }
            allow_injected(rig, unmount(store, self.log))
        })
    }

    /// Keeps the store full for `cuts` lives, and then empties it. It must be new.
    pub(crate) fn keep_full(&mut self, rng: &mut Rng, cuts: u64) -> Result<(), Violation> {
        self.users = Users::Filler(Contents::default());
        loop {
            let store = self.mount(rng)?.expect("nothing is armed");
            let Self { rig, log, users: Users::Filler(contents), .. } = self else {
                unreachable!()
            };
            if log.counted("cuts") == cuts {
                return contents.empty(&store, rng, log).and_then(|()| unmount(store, log));
            }
            contents.live(&store, rng, log)?;
            if rng.bool() {
                rig.power().cut();
            }
            allow_injected(rig, unmount(store, log))?;
            self.restart(Crash::PowerCut, rng.u64(..));
        }
    }

    pub(crate) fn restart(&self, crash: Crash, seed: u64) {
        self.log.note(format!("{crash:?}"));
        self.log.count(if crash == Crash::PowerCut { "cuts" } else { "kills" }, 1);
        self.log.count("injected_errors", self.rig.errors());
        for counter in self.rig.take_interrupted() {
            self.log.count(counter, (crash == Crash::PowerCut).into());
        }
        self.rig.restart(crash, seed);
    }

    /// Has the power fail during the next mount, most likely.
    pub(crate) fn cut_in_mount(&self, rng: &mut Rng) {
        self.cut_after(self.setup.ios_into_mount(rng));
    }

    pub(crate) fn cut_after(&self, steps: u64) {
        self.log.note(format!("the power will fail after {steps} I/Os"));
        self.rig.power().cut_after(steps);
    }
}

/// Half of the time, the rig's I/O stalls now and then while `work` runs.
fn sometimes_stalling<T>(rig: &Rig, rng: &mut Rng, work: impl FnOnce(&mut Rng) -> T) -> T {
    let stalls = rng.bool().then(|| rng.fork());
    thread::scope(|scope| {
        let _stalling = stalls.map(|rng| stall::start(scope, rig, rng));
        work(rng)
    })
}

pub(crate) fn unmount(store: Store, log: &Log) -> Result<(), Violation> {
    // The key-value store outlives the mount, and its counters do not start again. Those of the
    // devices say nothing of what was tried.
    let is_below = |name: &str| name.starts_with("kv_") || name.contains("device_");
    let counters = store.metrics().counters.into_iter().filter(|(name, _)| !is_below(name));
    counters.for_each(|(name, count)| log.count(name, count));
    log.note("unmount".into());
    Ok(store.unmount()?)
}
