//! No bytes on a device cause a panic, not even with checksums that match.

use std::ops::Range;

use bluestore_blockdev::sim::SimDevice;
use bluestore_bluefs::{BlueFs, Error};
use fastrand::Rng;

use crate::rig::{KIB, MIB, Rig, Shape, pattern, put, seeds};
use crate::specimen::{RECORD_POSITIONS, SNAPSHOT, checksum, peek, record_range, specimen};

#[test]
fn a_blank_or_random_device_has_no_file_system() {
    let rig = Rig::new(Shape::PLAIN, 0);
    assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::NoSuperblock)));
    rig.main.poke(0, &pattern(0, MIB)).unwrap();
    assert!(matches!(BlueFs::mount(rig.volume()), Err(Error::NoSuperblock)));
}

#[test]
fn a_log_of_nonsense_is_refused_or_gives_a_sound_file_system() {
    let (mut refused, mut mounted) = (0, 0);
    for seed in seeds(2000) {
        let (rig, mut rng) = (specimen(), Rng::with_seed(seed));
        forge(&rig, &mut rng);
        let Ok(fs) = BlueFs::mount(rig.volume()) else {
            refused += 1;
            continue;
        };
        mounted += 1;
        assert_eq!(fs.check(), []);
        for name in fs.list() {
            let file = fs.open(&name).unwrap();
            let _ = file.read_at(0, &mut vec![0; file.len() as usize]);
        }
        if put(&fs, "new", &pattern(0, 8 * KIB)).is_ok() {
            assert_eq!(rig.mount().list(), fs.list());
        }
    }
    assert!(refused > mounted / 10 && mounted > refused / 10, "{refused} and {mounted}");
}

/// Changes a field or two, and mends the checksums over them.
fn forge(rig: &Rig, rng: &mut Rng) {
    let fast = rig.fast.as_deref().unwrap();
    match rng.u8(..8) {
        0 => scribble(fast, 8..130, rng),
        1 => {
            scribble(fast, SNAPSHOT, rng);
            fast.poke(72, &checksum(&peek(fast, SNAPSHOT))).unwrap();
        }
        _ => {
            let Range { start, end } = record_range(fast, rng.choice(RECORD_POSITIONS).unwrap());
            scribble(fast, start + 24..end, rng);
            fast.poke(start, &checksum(&peek(fast, start + 8..end))).unwrap();
        }
    }
    fast.poke(504, &checksum(&peek(fast, 0..504))).unwrap();
}

fn scribble(device: &SimDevice, range: Range<u64>, rng: &mut Rng) {
    for _ in 0..rng.u8(1..3) {
        let bytes = match rng.u8(..5) {
            0 => vec![rng.u8(..10)],
            1 => vec![rng.u8(..) & 0xf0],
            2 => (rng.u64(..200) * 4096).to_le_bytes().to_vec(),
            3 => (1_u64 << rng.u8(..64)).to_le_bytes().to_vec(),
            _ => (u64::MAX << rng.u8(..13)).to_le_bytes().to_vec(),
        };
        device.poke(rng.u64(range.clone()), &bytes).unwrap();
    }
}
