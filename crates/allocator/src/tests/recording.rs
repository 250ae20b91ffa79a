use std::fs::{self, File};
use std::io::{self, Write};

use rstest::rstest;

use super::*;
use crate::AllocatorKind::{Bitmap, Hybrid, Stupid, Tree};
use crate::{Recorder, Replay};

/// The log of `calls`, made to `inner`.
fn record(inner: Box<dyn Allocator>, calls: impl FnOnce(&mut dyn Allocator)) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    calls(&mut Recorder::new(inner, File::create(&file).unwrap()));
    fs::read_to_string(file).unwrap()
}

fn replay(log: &str, kind: AllocatorKind) -> Result<Box<dyn Allocator>, String> {
    let replay = Replay::new(log.as_bytes()).map_err(|error| error.to_string())?;
    let mut allocator = kind.build(replay.geometry());
    replay.run(allocator.as_mut()).map_err(|error| error.to_string())?;
    Ok(allocator)
}

const LOG: &str = "\
bluestore-allocations 2
device 1048576 4096
release 0 1048576
allocate 8192 unit 4096 max 4096 hint 0 for data lifetime short collection 7
got 0 4096
got 4096 8192
remove 65536 69632
refused release 8192 12288
refused allocate 2097152
release 4096 8192
end 10
";

#[test]
fn the_format_is_pinned() {
    let log = record(with_free(Stupid, 256, [0..256]), |allocator| {
        let tag = crate::Tag::new(crate::Purpose::Data).lifetime(crate::Lifetime::Short);
        let tag = tag.collection(crate::CollectionNumber(7.try_into().unwrap()));
        take(allocator, blocks(2).unit(BLOCK).max_extent(BLOCK).hint(0).tag(tag));
        allocator.remove_free(bytes(16..17)).unwrap();
        allocator.release(bytes(2..3)).unwrap_err();
        allocator.allocate(blocks(512)).unwrap_err();
        allocator.release(bytes(1..2)).unwrap();
    });
    assert_eq!(log, LOG);
    assert!(replay(LOG, Stupid).unwrap().free_extents().eq([bytes(1..16), bytes(17..256)]));
}

/// Overwrites runs of blocks, whatever allocations they came from. Blocks 0..500 start in use.
fn overwrite_at_random(allocator: &mut dyn Allocator) -> Vec<u64> {
    let mut rng = fastrand::Rng::with_seed(7);
    let mut places: Vec<u64> = (0..500).collect();
    for _ in 0..2000 {
        let (start, count) = (rng.usize(..480), rng.usize(1..=20));
        let new = take(allocator, blocks(count as u64).hint((places[start] + 1) * BLOCK));
        let old: Vec<_> = places.splice(start..start + count, new.into_iter().flatten()).collect();
        release_all(
            allocator,
            old.chunk_by(|a, b| a + 1 == *b).map(|run| run[0]..run[0] + run.len() as u64),
        );
    }
    let reserved = allocator.free_extents().next().unwrap();
    allocator.remove_free(reserved.clone()).unwrap();
    places.extend(reserved.start / BLOCK..reserved.end / BLOCK);
    places
}

#[test]
fn a_replay_merges_what_was_merged() {
    let log = record(with_free(Stupid, 256, [0..4, 100..106]), |allocator| {
        allocator.release_merged(bytes(4..6)).unwrap();
    });
    assert!(log.contains("\nmerge 16384 24576\n"), "{log}");
    assert_eq!(take(replay(&log, Stupid).unwrap().as_mut(), blocks(6)), [0..6]);
}

#[test]
fn space_that_was_removed_behind_an_allocation_is_behind_it_in_a_replay() {
    let log = record(with_free(Stupid, 256, [0..50, 100..110]), |allocator| {
        assert_eq!(take(allocator, blocks(6)), [100..106]);
        allocator.remove_free(bytes(106..108)).unwrap();
    });
    assert!(replay(&log, Bitmap).unwrap().free_extents().eq([bytes(8..50), bytes(100..110)]));
}

#[test]
fn a_replay_on_the_same_kind_ends_in_the_same_state() {
    let mut free = Vec::new();
    let log = record(with_free(Stupid, 700, [500..700]), |allocator| {
        overwrite_at_random(allocator);
        free.extend(allocator.free_extents());
    });
    assert!(replay(&log, Stupid).unwrap().free_extents().eq(free));
}

#[rstest]
fn a_replay_on_another_kind_releases_every_block_once(
    #[values(Bitmap, Tree, Hybrid)] kind: AllocatorKind,
) {
    let log = record(with_free(Stupid, 700, [500..700]), |allocator| {
        let places = overwrite_at_random(allocator);
        release_all(allocator, places.into_iter().map(|block| block..block + 1));
    });
    assert!(replay(&log, kind).unwrap().free_extents().eq([bytes(0..700)]));
}

#[test]
fn a_log_cut_at_any_byte_is_noticed() {
    let header = LOG.find('\n').unwrap();
    for length in 0..LOG.len() {
        let expected = if length <= header { "not a recording" } else { "cut off after line" };
        let error = replay(&LOG[..length], Tree).err().unwrap();
        assert!(error.contains(expected), "{length} bytes: {error}");
    }
}

#[rstest]
#[case("allocations 2", "allocations 3", "format 3")]
#[case(
    "device 1048576 4096",
    "device 18446744073709551615 1",
    "line 2 of the recording is impossible"
)]
#[case("allocate 8192", "allocate 8191", "line 4 of the recording is impossible")]
#[case("got 4096 8192", "got 0 4096", "line 6 of the recording is impossible")]
#[case("got 4096 8192", "got 4096 12288", "line 6 of the recording is malformed")]
#[case("got 4096 8192\n", "", "line 6 of the recording is malformed")]
#[case("release 4096 8192", "release 8192 4096", "line 10 of the recording is impossible")]
#[case("release 4096 8192", "release 4096 12288", "line 10 of the recording is impossible")]
#[case("remove 65536 69632\n", "", "line 10 of the recording is malformed")]
#[case("remove 65536", &"9".repeat(1000), "line 7 of the recording is malformed")]
#[case("end 10\n", "end 10\nend 11\n", "line 12 of the recording is malformed")]
fn damage_is_reported_by_line(#[case] good: &str, #[case] bad: &str, #[case] expected: &str) {
    let error = replay(&LOG.replace(good, bad), Tree).err().unwrap();
    assert!(error.contains(expected), "{error}");
}

/// Fails its second write only.
struct Hiccup(File, u32);

impl Write for Hiccup {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.1 += 1;
        if self.1 == 2 { Err(io::ErrorKind::StorageFull.into()) } else { self.0.write(bytes) }
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

#[test]
fn a_failing_log_fails_no_allocation_and_replays_as_cut_off() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let out = Hiccup(File::create(&file).unwrap(), 0);
    let mut recorder = Recorder::new(with_free(Stupid, 20_000, [0..20_000]), out);
    for block in 0..20_000 {
        assert_eq!(take(&mut recorder, blocks(1)), [block..block + 1]);
    }
    drop(recorder);
    let error = replay(&fs::read_to_string(file).unwrap(), Tree).err().unwrap();
    assert!(error.contains("cut off"), "{error}");
}
