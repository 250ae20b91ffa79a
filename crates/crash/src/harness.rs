//! The ways to try a store.

use std::sync::Arc;
use std::time::Duration;

use bluestore::allocator::{Allocator, Geometry};
use bluestore::blockdev::{self, BlockDevice};
use bluestore::freelist::Freelist;
use bluestore::kvstore::{self, KvStore};
use bluestore::txn::LogFactory;
use bluestore::{MkfsOptions, Options, Parts, Store};
use fastrand::Rng;

use crate::own_parts::OwnParts;
use crate::rig::Crash;
use crate::setup::Setup;
use crate::trial::{End, Trial, unmount};
use crate::watchdog::{Log, watch};
use crate::workload::pick;
use crate::{Failure, KvKind, Model, Step, Tally, Violation, Workload, crowd};

/// A step takes well under a second, even on a loaded machine.
const HANG_TIMEOUT: Duration = Duration::from_secs(60);

/// Tries stores on simulated parts.
///
/// The seed chooses the device, the options of mkfs and of each mount, the steps
/// and the cuts. In a build with `--cfg bluestore_shuttle` it also chooses the order of the threads,
/// and a failure comes again exactly. Otherwise that may take a few runs.
#[derive(Clone, Default, derive_more::Debug)]
#[debug("Harness")]
pub struct Harness {
    setup: Setup,
}

/// Up to `count` steps of a new workload.
fn random_steps(rng: &mut Rng, count: usize) -> impl FnMut(&Model) -> Option<Step> + use<> {
    let (mut workload, mut turns) = (Workload::new(rng.u64(..)), 0..count);
    move |model| turns.next().map(|_| workload.step(model))
}

impl Harness {
    /// A harness that leaves every choice to the seed.
    pub fn new() -> Self {
        Self::default()
    }

    /// Keeps the metadata in this kind of key-value store.
    #[must_use]
    pub fn kv(self, kind: KvKind) -> Self {
        Self { setup: Setup { kv: kind, ..self.setup } }.with_own(|own| own.kv = None)
    }

    /// Leaves every option of mkfs and of the mounts at its default, as most users do.
    #[must_use]
    pub fn default_options(self) -> Self {
        Self { setup: Setup { uses_defaults: true, ..self.setup } }
    }

    /// Has `adjust` change what the seed chose for mkfs.
    #[must_use]
    pub fn mkfs(self, adjust: impl Fn(&mut MkfsOptions) + Send + Sync + 'static) -> Self {
        Self { setup: Setup { mkfs: Some(Arc::new(adjust)), ..self.setup } }
    }

    /// Has `adjust` change what the seed chose for each mount.
    #[must_use]
    pub fn options(self, adjust: impl Fn(&mut Options) + Send + Sync + 'static) -> Self {
        Self { setup: Setup { mounts: Some(Arc::new(adjust)), ..self.setup } }
    }

    /// Mounts with an allocator of your own.
    #[must_use]
    pub fn allocator(
        self,
        make: impl Fn(Geometry) -> Box<dyn Allocator> + Send + Sync + 'static,
    ) -> Self {
        self.with_own(|own| own.allocator = Some(Arc::new(make)))
    }

    /// Mounts on a device of your own. `open` puts it over the simulated one, where it must keep all
    /// that is to outlast a cut. It is called for mkfs and for each mount, and for a db device too.
    #[must_use]
    pub fn device(
        self,
        open: impl Fn(Arc<dyn BlockDevice>) -> blockdev::Result<Arc<dyn BlockDevice>>
        + Send
        + Sync
        + 'static,
    ) -> Self {
        self.with_own(|own| own.device = Some(Arc::new(open)))
    }

    /// Keeps the metadata in a key-value store of your own, which has
    /// [`merge_router`](bluestore::merge_router). `open` finds it on a simulated device of 1 GiB that
    /// is all zeros at first, and loses power with the rest. It is called for mkfs and for each mount.
    #[must_use]
    pub fn own_kv(
        self,
        open: impl Fn(Arc<dyn BlockDevice>) -> kvstore::Result<Arc<dyn KvStore>> + Send + Sync + 'static,
    ) -> Self {
        self.kv(KvKind::Simulated).with_own(|own| own.kv = Some(Arc::new(open)))
    }

    /// Keeps free space in a freelist of your own.
    #[must_use]
    pub fn freelist<F: Freelist + 'static>(self) -> Self {
        self.with_own(|own| own.freelist = Some(Parts::freelist::<F>))
    }

    /// Commits through a log of your own. If it needs space, have [`mkfs`](Self::mkfs) choose
    /// [`Journal`](bluestore::CommitMode::Journal).
    #[must_use]
    pub fn commit_log(self, factory: LogFactory) -> Self {
        self.with_own(|own| own.commit_log = Some(factory))
    }

    fn with_own(mut self, change: impl FnOnce(&mut OwnParts)) -> Self {
        change(&mut self.setup.own);
        self
    }

    /// Compares one store with the model for `mounts` mounts of 100 steps each. Nothing crashes.
    pub fn compare(&self, seed: u64, mounts: u64) -> Result<Tally, Failure> {
        self.run(seed, seed, move |trial, rng| {
            for _ in 0..mounts {
                let store = trial.mount(rng)?.expect("nothing is armed");
                let steps = random_steps(rng, 100);
                trial.live(store, rng, steps, End::Unmount)?;
            }
            Ok(())
        })
    }

    /// Cuts the power under one store `cuts` times, at random I/Os, those of recovery too. In
    /// between, calls are made to fail and the process is killed.
    pub fn cut_at_random(&self, seed: u64, cuts: u64) -> Result<Tally, Failure> {
        self.run(seed, seed, move |trial, rng| crash_often(trial, rng, cuts, random_life))
    }

    /// Like [`cut_at_random`](Self::cut_at_random), with eight threads at work at once. They write,
    /// read and clone in two collections, while one of them splits and merges those.
    pub fn cut_in_crowd(&self, seed: u64, cuts: u64) -> Result<Tally, Failure> {
        let roomy = Self { setup: Setup { room: crowd::UNITS, ..self.setup.clone() } };
        roomy.run(seed, seed, move |trial, rng| {
            trial.settle_crowd(rng)?;
            crash_often(trial, rng, cuts, crowded_life)
        })
    }

    /// Fills one store with data and metadata, does random operations on it, and cuts the power,
    /// `cuts` times. The only error may be a refusal for lack of space, and a removal may not get
    /// that. Only with [real RocksDB](Self::kv) does the metadata take space.
    pub fn cut_when_full(&self, seed: u64, cuts: u64) -> Result<Tally, Failure> {
        self.run(seed, seed, move |trial, rng| trial.keep_full(rng, cuts))
    }

    /// Runs `script` on a new store once for each of its I/Os, unmount included, and cuts the power
    /// there. After every eighth, the power also fails at each I/O of the recovery in turn.
    pub fn cut_everywhere(&self, seed: u64, script: &[Step]) -> Result<Tally, Failure> {
        let (script, mut total) = (Arc::<[Step]>::from(script), Tally::default());
        for point in 0.. {
            let (script, luck) = (script.clone(), seed.rotate_left(32) ^ point);
            total += self.run(seed, luck, move |trial, rng| {
                let store = trial.mount(rng)?.expect("nothing is armed");
                trial.cut_after(point);
                let mut steps = script.iter().cloned();
                trial.live(store, rng, |_| steps.next(), End::Unmount)?;
                trial.log.count("scripts_completed", trial.rig.power().is_on().into());
                trial.restart(Crash::PowerCut, luck);
                if point % 8 == 7 { cut_all_through_recovery(trial, rng, luck) } else { Ok(()) }
            })?;
            if total.get("scripts_completed") > 0 {
                break;
            }
        }
        Ok(total)
    }

    /// Makes a store, gives it to `lives`, and checks it once more.
    fn run(
        &self,
        seed: u64,
        luck: u64,
        lives: impl FnOnce(&mut Trial<'_>, &mut Rng) -> Result<(), Violation> + Send + 'static,
    ) -> Result<Tally, Failure> {
        let setup = self.setup.clone();
        watch(seed, HANG_TIMEOUT, move |log: &Log| {
            let rng = &mut Rng::with_seed(seed);
            let mut trial = Trial::new(&setup, log, rng, luck)?;
            lives(&mut trial, rng)?;
            let store = trial.mount(rng)?.expect("nothing is armed");
            unmount(store, log)
        })
    }
}

/// What a mounted store goes through, after a crash of the given kind.
type Life = fn(&mut Trial<'_>, Store, &mut Rng, Crash) -> Result<(), Violation>;

fn crash_often(
    trial: &mut Trial<'_>,
    seeds: &mut Rng,
    cuts: u64,
    life: Life,
) -> Result<(), Violation> {
    let mut last = Crash::PowerCut;
    while trial.log.counted("cuts") < cuts {
        // Each life has dice of its own, so how one went does not shift the next one's.
        let rng = &mut seeds.fork();
        let (kill, luck) =
            (pick(rng, &[Crash::Kill, Crash::Kill, Crash::KillWithBuffers]), rng.u64(..));
        let crash = if rng.u8(..5) == 0 { kill } else { Crash::PowerCut };
        match rng.u8(..16) {
            0..3 => trial.cut_in_mount(rng),
            3 => trial.log.note(trial.rig.inject_faults(rng)),
            _ => {}
        }
        if let Some(store) = trial.mount(rng)? {
            if rng.u8(..5) == 0 {
                trial.log.note(trial.rig.inject_faults(rng));
            }
            life(trial, store, rng, last)?;
        }
        last = crash;
        trial.restart(crash, luck);
    }
    Ok(())
}

fn crowded_life(
    trial: &mut Trial<'_>,
    store: Store,
    rng: &mut Rng,
    _: Crash,
) -> Result<(), Violation> {
    let horizon = pick(rng, &[30, 100, 300]);
    trial.cut_after(rng.u64(..horizon));
    let (steps, end) = (rng.usize(2..16), pick(rng, &[End::Cut, End::Unmount]));
    trial.live_crowded(store, rng, steps, end)
}

fn random_life(
    trial: &mut Trial<'_>,
    store: Store,
    rng: &mut Rng,
    last: Crash,
) -> Result<(), Violation> {
    if last != Crash::Kill && rng.u8(..3) == 0 {
        // A cut at an I/O seldom falls where background work has gone as far as it may.
        let count = rng.usize(1..8);
        let (mut steps, mut idle) = (random_steps(rng, count), Some(Step::Idle));
        return trial.live(store, rng, |model| steps(model).or_else(|| idle.take()), End::Cut);
    }
    // What a killed process left unsynced is at risk only until the next sync.
    let horizon = if last == Crash::Kill { 4 } else { pick(rng, &[10, 60, 60, 200]) };
    trial.cut_after(rng.u64(..horizon));
    let (count, end) = (rng.usize(5..80), pick(rng, &[End::Cut, End::Unmount]));
    let steps = random_steps(rng, count);
    trial.live(store, rng, steps, end)
}

fn cut_all_through_recovery(
    trial: &mut Trial<'_>,
    rng: &mut Rng,
    luck: u64,
) -> Result<(), Violation> {
    for point in 0.. {
        trial.cut_after(point);
        if let Some(store) = trial.mount(rng)? {
            return trial.live(store, rng, |_| None, End::Unmount);
        }
        trial.restart(Crash::PowerCut, luck ^ point);
    }
    Ok(())
}
