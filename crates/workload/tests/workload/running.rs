use std::collections::BTreeMap;
use std::io::{Seek, Write};
use std::sync::Arc;

use bluestore::blockdev::sim::SimDevice;
use bluestore::kvstore::MemKv;
use bluestore::{Lifetime, MkfsOptions, Operation, Options, Parts, Store, merge_router};
use bluestore_workload::{
    Data, Op, Overwrite, Replay, Target, Workload, Ycsb, YcsbMix, name_of, run,
};
use rstest::rstest;

fn store() -> (Store, Target) {
    let device = Arc::new(SimDevice::new(32 << 20, 1));
    let kv = Arc::new(MemKv::new(merge_router()));
    Store::mkfs_on(Parts::new(device.clone(), kv.clone()), &MkfsOptions::default()).unwrap();
    let store = Store::mount_on(Parts::new(device, kv), &Options::default()).unwrap();
    let target = Target::create(&store, ["c"]).unwrap();
    (store, target)
}

#[rstest]
fn a_trace_reads_loaded_data_and_leaves_its_writes(#[values(1, 8)] depth: u64) {
    let mut file = tempfile::tempfile().unwrap();
    let log = "fio version 2 iolog\na read 5000 6000000\nb write 512 1024\nb sync 0 0\n\
               b trim 512 512\nc read 4096 0\nd read 0 1\n";
    file.write_all(log.as_bytes()).and_then(|()| file.rewind()).unwrap();
    let (replay, (store, target)) = (Replay::new(file).unwrap().first(5), store());

    run(&store, replay.load(&target), depth).unwrap();
    assert_eq!(store.statfs().unwrap().stored, 6_008_832 - 4096 + 4096);
    let tally = run(&store, replay.ops(&target), depth).unwrap();
    assert_eq!((tally.reads.len(), tally.bytes_read), (2, 6_000_000));
    assert_eq!((tally.writes.len(), tally.bytes_written), (2, 1024));
    let data = store.read("c", "b", 0, 9999).unwrap();
    assert!(data.len() == 1536 && data[..1024] == [0; 1024] && data[1024..] != [0; 512]);
    assert!(!store.exists("c", "d").unwrap());
}

#[rstest]
#[case(YcsbMix::A, 0.5, 100)]
#[case(YcsbMix::B, 0.05, 100)]
#[case(YcsbMix::C, 0.0, 0)]
#[case(YcsbMix::D, 0.05, 1000)]
#[case(YcsbMix::E, 0.05, 1000)]
#[case(YcsbMix::F, 0.5, 100)]
fn each_ycsb_mix_has_its_shares(#[case] mix: YcsbMix, #[case] share: f64, #[case] write_len: u64) {
    let (ycsb, (store, target)) = (Ycsb::new(mix, 1000, 1000).unwrap(), store());
    run(&store, ycsb.load(&target), 64).unwrap();
    let tally = run(&store, ycsb.ops(&target).take(2000), 64).unwrap();

    let (reads, writes) = (tally.reads.len(), tally.writes.len());
    assert_eq!((reads + writes, tally.bytes_written), (2000, writes * write_len));
    assert!((writes as f64 / 2000.0 - share).abs() <= share / 4.0, "{writes}");
    let inserts = if write_len == 1000 { writes } else { 0 };
    assert_eq!(store.statfs().unwrap().objects, 1000 + inserts);
    match mix {
        YcsbMix::E => assert!((45..=52).contains(&(tally.bytes_read / 1000 / reads))),
        YcsbMix::F => assert_eq!(tally.bytes_read, 2000 * 1000),
        _ => assert_eq!(tally.bytes_read, reads * 1000),
    }
}

fn names_read(mix: YcsbMix, seed: u64) -> Vec<Vec<u8>> {
    let (ycsb, mut target) = (Ycsb::new(mix, 100_000, 1000).unwrap(), Target::new(["c"]).unwrap());
    target.seed = seed;
    let name = |op| if let Ok(Op::Read { name, .. }) = op { Some(name) } else { None };
    ycsb.ops(&target).filter_map(name).take(10_000).collect()
}

#[test]
fn ycsb_favours_a_few_records_or_the_newest_and_follows_its_seed() {
    let mut counts = BTreeMap::<_, u32>::new();
    names_read(YcsbMix::C, 1).into_iter().for_each(|name| *counts.entry(name).or_default() += 1);
    let most = counts.into_values().max().unwrap();
    assert!((320..440).contains(&most), "the first rank has 1 in 26.47, and had {most}");

    let newest: Vec<_> = (99_900..101_000).map(name_of).collect();
    let is_new = |name: &&Vec<u8>| newest.iter().any(|it| it == &name[..]);
    assert!(names_read(YcsbMix::D, 1).iter().filter(is_new).count() > 4000);

    assert_eq!(names_read(YcsbMix::A, 1), names_read(YcsbMix::A, 1));
    assert_ne!(names_read(YcsbMix::A, 1), names_read(YcsbMix::A, 2));
}

#[test]
fn overwrites_stay_in_the_working_set_and_favour_its_hot_part() {
    let workload = Overwrite::new(17 << 20, 4096).unwrap().batch(2).unwrap().hot(25, 90).unwrap();
    let (store, mut target) = store();
    target.data = Data::Zeros;
    run(&store, workload.load(&target), 1).unwrap();
    assert_eq!(run(&store, workload.ops(&target).take(50), 4).unwrap().bytes_written, 100 * 4096);
    assert_eq!(store.statfs().unwrap().allocated, 16 << 20);
    assert_eq!(store.read("c", name_of(0), 0, 4 << 20).unwrap(), vec![0; 4 << 20]);

    let (target, mut hot) = (Target::new(["even", "odd"]).unwrap(), 0);
    for op in workload.ops(&target).take(2000) {
        let Ok(Op::Write { collection, transaction }) = op else { panic!("{op:?}") };
        for pair in transaction.operations().collect::<Vec<_>>().chunks(2) {
            let [Operation::HintLifetime { lifetime }, Operation::Write { name, .. }] = pair else {
                panic!("{pair:?}")
            };
            let object = (0..4).find(|&object| name_of(object) == name[..]).unwrap();
            assert_eq!(*lifetime, if object == 0 { Lifetime::Short } else { Lifetime::Long });
            assert_eq!(collection, target.collection_of(object));
            hot += u32::from(object == 0);
        }
    }
    assert!((3500..3700).contains(&hot), "{hot}");
    assert!(workload.hot(1, 90).is_err(), "that is less than one object");
}
