//! The model test. `BLUEFS_SEEDS=1000` runs it for longer, and a failure prints its seed.

use std::collections::BTreeMap;

use fastrand::Rng;

use crate::model::Model;
use crate::rig::{KIB, MIB, Rig, Shape, seeds};
use crate::workload::{Workload, recover};

/// Small enough that space runs out, the fast device spills and the log is often compacted.
fn shape(seed: u64) -> Shape {
    let unit = if seed % 5 == 4 { 16 * KIB } else { 4 * KIB };
    Shape {
        size: 3 * MIB,
        initial: 640 * KIB,
        fast: (seed % 2 == 1).then_some(384 * KIB),
        unit,
        sector: if seed % 4 < 2 { 512 } else { 4096 },
        scattered: seed % 3 == 2,
    }
}

#[test]
fn crash_after_crash_keeps_what_was_synced_and_what_was_recovered() {
    for seed in seeds(30) {
        let (rig, mut rng) = (Rig::new(shape(seed), seed), Rng::with_seed(seed));
        let mut model = Model::of(BTreeMap::new());
        let mut fs = rig.mkfs();
        for _ in 0..40 {
            if rng.u8(..4) > 0 {
                rig.attach(&fs);
            }
            let patience = if rng.bool() { 15 } else { 200 };
            rig.main.power().cut_after(rng.u64(..patience));
            Workload::run(&rig, &fs, &mut model, &mut rng, 150);
            if rng.u8(..3) == 0 {
                rig.devices().for_each(|device| device.restart_process());
            } else {
                rig.crash(fs);
            }
            fs = recover(&rig, &mut model);
        }
    }
}

#[test]
fn a_cut_or_a_kill_at_every_step_of_a_short_workload() {
    for seed in seeds(6) {
        let run = |cut: u64, is_kill: bool| {
            let rig = Rig::new(shape(seed), cut);
            let (fs, mut model) = (rig.mkfs(), Model::of(BTreeMap::new()));
            rig.attach(&fs);
            let before = rig.main.power().steps();
            rig.main.power().cut_after(cut);
            Workload::run(&rig, &fs, &mut model, &mut Rng::with_seed(seed), 60);
            let steps = rig.main.power().steps() - before;
            if is_kill {
                rig.devices().for_each(|device| device.restart_process());
                recover(&rig, &mut model);
            }
            rig.crash(fs);
            recover(&rig, &mut model);
            steps
        };
        let steps = run(u64::MAX, false);
        assert!(steps > 20, "the workload is too idle to show anything");
        for cut in 0..steps {
            run(cut, false);
            run(cut, true);
        }
    }
}
