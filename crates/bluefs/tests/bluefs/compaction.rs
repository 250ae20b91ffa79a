//! Power cuts while the log is replaced and others write.

use std::sync::Arc;
use std::thread;

use bluestore_bluefs::{BlueFs, Result};
use parking_lot::Mutex;

use crate::cuts::at_every_cut;
use crate::hooked::hooked;
use crate::rig::{KIB, MIB, Rig, Shape, get, pattern, put};

/// Large enough to reach the old segment and the removed file, were their space free too soon.
const INTRUDER_BYTES: u64 = 160 * KIB;

/// The other writer runs in the device's hook, so it gets in between any two I/Os of the main
/// device, and does so in the same way each time.
#[test]
fn a_cut_at_every_step_with_a_writer_between_the_steps() {
    let (table, logged) = (pattern(1, 40 * KIB), pattern(2, 9000));
    for shape in [Shape::PLAIN, Shape::SPILLING] {
        // With less space, the intruder would wait for the commit that it interrupts.
        at_every_cut(Shape { initial: 6 * MIB, ..shape }, |rig, cut| {
            rig.mkfs();
            let intruder = Arc::new(Mutex::new(None));
            let fs = BlueFs::mount(rig.volume_on(hooked(&rig.main, {
                let intruder = intruder.clone();
                // The lock keeps the intruder's own I/O from calling it again.
                move || _ = intruder.try_lock().map(|fs| fs.as_ref().map(intrude))
            })))
            .unwrap();
            put(&fs, "table", &table).unwrap();
            let mut log = fs.create("log").unwrap();
            log.append(&logged[..5000]).unwrap();
            log.sync().unwrap();
            // So that the next commit is a compaction.
            fs.close().unwrap();
            fs.remove("table").unwrap();
            log.append(&logged[5000..]).unwrap();

            let before = fs.usage().log_compactions;
            *intruder.lock() = Some(fs.clone());
            let outcome = cut.during(|| log.sync());
            *intruder.lock() = None;
            assert_eq!(fs.usage().log_compactions - before, outcome.is_ok().into());
            rig.crash((log, fs));

            let fs = rig.mount();
            if fs.open("table").is_ok() {
                assert!(outcome.is_err());
                assert!(get(&fs, "table") == table && get(&fs, "log") == logged[..5000]);
            } else {
                assert!(get(&fs, "log") == logged);
            }
        });
    }
}

/// Writes a file, and does not sync.
fn intrude(fs: &BlueFs) -> Result<()> {
    let mut file = fs.create(&format!("intruder {}", fs.list().len()))?;
    file.append(&pattern(3, INTRUDER_BYTES))?;
    file.close()
}

#[test]
fn a_cut_at_every_step_while_threads_sync() {
    let mut compactions = 0;
    for cut in 0..200 {
        let shape = if cut % 2 == 0 { Shape::PLAIN } else { Shape::SPILLING };
        let rig = Rig::new(Shape { initial: 256 * KIB, ..shape }, cut);
        let fs = rig.mkfs();
        rig.attach(&fs);
        rig.main.power().cut_after(cut);
        let synced = thread::scope(|scope| {
            let fs = &fs;
            [0, 1, 2]
                .map(|no| scope.spawn(move || log_until_cut(fs, no)))
                .map(|it| it.join().unwrap())
        });
        assert!(!rig.main.power().is_on());
        compactions += fs.usage().log_compactions;
        rig.crash(fs);

        let fs = rig.mount();
        for (no, synced) in (0..).zip(synced) {
            let name = no.to_string();
            let found = if fs.list().contains(&name) { get(&fs, &name) } else { Vec::new() };
            assert!(found.len() >= synced && log_contents(no).starts_with(&found), "cut {cut}");
        }
    }
    assert!(compactions > 100);
}

fn log_contents(no: u64) -> Vec<u8> {
    pattern(no, 400 * KIB)
}

/// Returns how many bytes were synced.
fn log_until_cut(fs: &BlueFs, no: u64) -> usize {
    let Ok(mut file) = fs.create(&no.to_string()) else { return 0 };
    let contents = log_contents(no);
    let is_synced = |piece: &&[u8]| file.append(piece).and_then(|()| file.sync()).is_ok();
    contents.chunks(1500).take_while(is_synced).map(<[u8]>::len).sum()
}
