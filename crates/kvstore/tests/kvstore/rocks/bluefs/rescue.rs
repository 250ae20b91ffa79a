//! `Rescued` on BlueFS, where no write is torn and so no damage may pass for one.

use bluestore_kvstore::bluefs::BlueFs;
use bluestore_kvstore::{Batch, KvStore, Rescued};
use rstest::rstest;

use super::rig::{MIB, Rig, named, read, write};
use crate::{PLAIN, router};

/// No record of RocksDB's log crosses a multiple of this.
const BLOCK: usize = 32 << 10;

/// A crashed store with one synced batch for each length of value, and the name of its log.
fn crashed(lengths: &[usize]) -> (Rig, BlueFs, String) {
    let rig = Rig::new(true, 0, 8 * MIB);
    let kv = rig.create(&rig.mount());
    for (key, &len) in (0..).zip(lengths) {
        let mut batch = Batch::new();
        batch.set(PLAIN, &[key], &vec![1; len]);
        kv.submit_sync(&batch).unwrap();
    }
    rig.crash(kv);
    let fs = rig.mount();
    let log = named(&fs, ".log").pop().unwrap();
    assert_eq!(damaged_files(&rig), [""; 0]);
    (rig, fs, log)
}

fn damaged_files(rig: &Rig) -> Vec<String> {
    let rescued = Rescued::from_bluefs(&rig.remains(), router());
    rescued.damaged().iter().map(|file| file.name.clone()).collect()
}

#[rstest]
fn garbage_that_looks_like_the_start_of_a_long_record_is_damage(#[values(1, 2, 3, 4)] kind: u8) {
    let (rig, fs, log) = crashed(&[10; 5]);
    let mut garbage = vec![0x23; read(&fs, &log).len()];
    garbage[6] = kind;
    write(&fs, &log, &garbage);
    assert_eq!(damaged_files(&rig), [log]);
}

/// In one of these logs, the second block is no more than a header and a byte.
#[test]
fn zeros_at_the_end_of_a_log_are_not_taken_for_padding() {
    let mut shortest = usize::MAX;
    for len in BLOCK - 32..BLOCK - 20 {
        let (rig, fs, log) = crashed(&[len]);
        let mut bytes = read(&fs, &log);
        if let Some(last @ [_, ..]) = bytes.get_mut(BLOCK..) {
            shortest = shortest.min(last.len());
            last.fill(0);
            write(&fs, &log, &bytes);
            assert_eq!(damaged_files(&rig), [log], "a value of {len} bytes");
        }
    }
    assert_eq!(shortest, 8);
}

/// These end a block with padding, or with a record too short to hold more than a header.
#[test]
fn zeros_at_the_end_of_a_block_are_damage_unless_they_were_there() {
    let mut spoiled = 0;
    for len in BLOCK - 43..BLOCK - 31 {
        let (rig, fs, log) = crashed(&[len, 10, 10]);
        let mut bytes = read(&fs, &log);
        let first_end = 7 + usize::from(u16::from_le_bytes([bytes[4], bytes[5]]));
        let rest = &mut bytes[first_end..BLOCK];
        if rest.iter().any(|&byte| byte != 0) {
            spoiled += usize::from(rest.len() < 11);
            rest.fill(0);
            write(&fs, &log, &bytes);
            assert_eq!(damaged_files(&rig), [log], "a value of {len} bytes");
        }
    }
    assert_eq!(spoiled, 4);
}
