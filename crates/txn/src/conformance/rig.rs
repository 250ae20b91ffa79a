//! A device and a key-value store on one power supply, and the engines that run on them in turn.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bluestore_blockdev::sim::{Fault, SimDevice};
use bluestore_kvstore::{Access, Int64Array, MemKv, MergeRouter};
use bluestore_sync::Mutex;
use fastrand::Rng;

use super::lane::{BLOCK, COUNTS, Lane};
use crate::{CommitMode, Engine, Haste, Options, Result};

/// So few blocks that a released one is soon written again.
const DATA: Range<u64> = 0..12 * BLOCK;
pub(super) const SPACE: Range<u64> = 64 << 10..192 << 10;
const SIZE: u64 = 256 << 10;

pub(super) struct Rig {
    commit: CommitMode,
    seed: u64,
    rng: Rng,
    device: Arc<SimDevice>,
    kv: Arc<MemKv>,
    lanes: [Lane; 2],
}

/// How a run ends.
#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Close,
    PowerCut,
    /// What was not flushed stays readable, and is still not durable.
    Kill,
    Failure(Fault),
}

impl Rig {
    pub(super) fn new(commit: CommitMode, seed: u64) -> Self {
        let device = Arc::new(SimDevice::new(SIZE, seed));
        let kv = Arc::new(MemKv::new(MergeRouter::new().with(COUNTS, Int64Array)));
        let power = device.power();
        kv.set_hook(move |access| match access {
            Access::Submit | Access::Sync => power.step().map_err(std::io::Error::other),
            _ => Ok(()),
        });
        Self { commit, seed, rng: Rng::with_seed(seed), device, kv, lanes: [0, 1].map(Lane::new) }
    }

    pub(super) fn run_once(&mut self) {
        let end = match self.rng.u8(..12) {
            0 => End::Close,
            1 => End::Failure(Fault::Write),
            2 => End::Failure(Fault::Flush),
            3..5 => End::Kill,
            _ => End::PowerCut,
        };
        if matches!(end, End::PowerCut | End::Kill) {
            let horizon = if self.rng.bool() { 16 } else { 100 };
            self.device.power().cut_after(self.rng.u64(..horizon));
        }
        let faults = self.device.faults_injected();
        let outcome = self.open_and_work(end);
        let is_troubled = !self.device.power().is_on() || self.device.faults_injected() > faults;
        if let Err(error) = &outcome {
            assert!(is_troubled, "seed {}: nothing was made to fail, and yet: {error}", self.seed);
        }

        self.device.clear_faults();
        if end == End::Kill {
            self.device.restart_process();
        } else {
            self.device.power_cycle();
            self.kv.power_cycle(self.rng.u64(..));
        }
        if outcome.is_ok() {
            self.check("after a clean close, without the log");
        }
    }

    fn open_and_work(&mut self, end: End) -> Result<()> {
        let (free, options) = (Arc::new(Mutex::new(Vec::new())), self.options());
        let freed = free.clone();
        let release = move |extents: &[Range<u64>]| {
            let blocks = extents.iter().flat_map(|extent| extent.clone().step_by(BLOCK as usize));
            freed.lock().extend(blocks);
            Ok(())
        };
        let (device, kv) = (self.device.clone(), self.kv.clone());
        let engine = Engine::open(device, kv, self.commit.clone(), &options, release)?;
        self.check("after opening");
        let is_free = |at: &u64| self.lanes.iter().all(|lane| lane.address() != Some(*at));
        free.lock().extend(DATA.step_by(BLOCK as usize).filter(is_free));

        let (sequencers, mut commits) = ([engine.sequencer(), engine.sequencer()], Vec::new());
        let (count, fails_at) = (self.rng.usize(1..24), self.rng.usize(..8));
        let mut submitted = Ok(());
        for step in 0..count {
            if let (End::Failure(fault), true) = (end, step == fails_at) {
                self.device.fail_next(fault);
            }
            let lane = self.rng.usize(..self.lanes.len());
            let (mut txn, number) = self.lanes[lane].next(&mut self.rng, &mut free.lock());
            let haste = self.rng.choice([Haste::Lazy, Haste::Eager, Haste::Awaited]);
            txn.set_haste(haste.unwrap_or_default());
            submitted = sequencers[lane].submit(txn).and_then(|commit| {
                let (_, _, commit) = commits.push_mut((lane, number, commit));
                if haste == Some(Haste::Awaited) { commit.wait() } else { Ok(()) }
            });
            if submitted.is_err() {
                break;
            }
        }
        if end == End::PowerCut && self.rng.bool() {
            self.device.power().cut();
        }
        let closed = engine.close();
        for (lane, number, commit) in commits {
            if commit.wait().is_ok() {
                self.lanes[lane].acknowledge(number);
            }
        }
        submitted.and(closed)
    }

    fn options(&mut self) -> Options {
        let rng = &mut self.rng;
        Options {
            sync_submit: rng.bool(),
            gather_bytes: if rng.bool() { 0 } else { 64 << 10 },
            max_delay: Duration::from_millis(rng.u64(..2)),
            discard: rng.bool(),
            ..Options::default()
        }
    }

    fn check(&mut self, when: &str) {
        let Self { seed, device, kv, lanes, .. } = self;
        for lane in lanes {
            lane.check(device, &**kv).unwrap_or_else(|why| panic!("seed {seed}, {when}: {why}"));
        }
        for unused in [DATA.end..SPACE.start, SPACE.end..SIZE] {
            let bytes = device.peek(unused.start, (unused.end - unused.start) as usize);
            let is_untouched = bytes.is_ok_and(|bytes| bytes.iter().all(|&byte| byte == 0));
            assert!(is_untouched, "seed {seed}: the log has written outside its space");
        }
    }
}
