//! The subject `store`.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bluestore::allocator::AllocatorKind;
use bluestore::blockdev::{CountingDevice, Purpose};
use bluestore::{Options, Store};
use bluestore_lab::{Device, Figures, Lab};
use rstest::rstest;

use crate::{mean, read, run};

#[test]
fn amplification_adds_up_from_the_purposes_to_the_flash_whatever_the_data() {
    let text = r#"
        seeds = [1]
        [settings]
        size = "64M"
        journal_size = "1M"
        device = "flash"
        spare = "20%"
        erase_block_size = "256k"
        write_size = "16k"
        batch = 16
        ops = 400
        [matrix]
        commit = ["journal", "rocksdb"]
        data = ["zeros", "noise"]
    "#;
    let (results, _) = run(&Lab::new(), text).unwrap();
    for commit in ["journal", "rocksdb"] {
        let figure = |name: &str| mean(&results, &[commit, "zeros"], name);
        assert_eq!(figure("bytes_written"), f64::from(400 << 18));
        let parts: f64 = Purpose::ALL.iter().map(|purpose| figure(&format!("wa_{purpose}"))).sum();
        assert!(figure("wa_store") > 1.0 && (parts - figure("wa_store")).abs() < 1e-9);
        let log = if commit == "journal" { "wa_journal" } else { "wa_rocksdb_log" };
        assert!(figure(log) > 0.0 && figure("wa_cleaning") > 0.0);
        assert_eq!([figure("wa_data"), figure("wa_other")], [1.0, 0.0]);
        assert!((figure("wa_store") * figure("wa_flash") - figure("wa_total")).abs() < 0.01);
        assert!((mean(&results, &[commit, "noise"], "wa_store") - figure("wa_store")).abs() < 0.02);
    }
}

#[test]
fn parts_from_outside_join_the_matrix() {
    static CALLS: [AtomicU64; 2] = [const { AtomicU64::new(0) }; 2];
    let lab = Lab::new()
        .allocator("mine", |geometry| {
            CALLS[0].fetch_add(1, Relaxed);
            AllocatorKind::Tree.build(geometry)
        })
        .part("commit", "mine", |parts| {
            CALLS[1].fetch_add(1, Relaxed);
            parts
        })
        .device("mine", |below, settings| {
            let (device, cost) =
                (Arc::new(CountingDevice::new(below)), settings.get::<f64>("cost", "1")?);
            let flushes = Device::new(device.clone());
            Ok(flushes.counters(move || {
                Figures::from([(
                    "bill".into(),
                    device.traffic().total().bytes_written as f64 * cost,
                )])
            }))
        });
    let text = r#"
        seeds = [1]
        [settings]
        size = "32M"
        kv = "memory"
        workload = "ycsb-a"
        records = 10
        ops = 20
        cost = 2
        [matrix]
        device = ["disk", "mine"]
        allocator = ["stupid", "mine"]
        commit = ["journal", "Mine"]
    "#;
    let (results, _) = run(&lab, text).unwrap();
    assert_eq!(CALLS.each_ref().map(|calls| calls.load(Relaxed)), [4, 8]);
    let figure = |name| mean(&results, &["mine", "mine", "journal"], name);
    assert_eq!(figure("bill"), (2.0 * figure("wa_store") * figure("bytes_written")).round());
    assert!(mean(&results, &["disk", "stupid", "journal"], "disk_seconds") > 0.0);
}

#[test]
fn a_trace_runs_to_its_end_and_its_store_is_kept_and_never_overwritten() {
    let folder = tempfile::tempdir().unwrap();
    let trace = folder.path().join("trace");
    std::fs::write(&trace, "7,W,0,4096,1\n7,R,8192,512,2\n7,W,4096,512,3\n").unwrap();
    let settings = "size = '32M'\nbacking = 'kept'\nworkload = 'trace'\nwarm_up = 1";
    let text = format!("seeds = [1]\n[settings]\n{settings}\ntrace_file = {trace:?}");
    let (results, out) = run(&Lab::new(), &text).unwrap();
    assert_eq!(
        ["ops", "bytes_read", "bytes_written"].map(|it| mean(&results, &[], it)),
        [2.0, 512.0, 512.0]
    );

    let error = Lab::new().run(&text.parse().unwrap(), &out).unwrap_err();
    assert!(format!("{error:#}").contains("store-1.img from an earlier run"), "{error:#}");
    assert_eq!(read(&out, "runs.csv").lines().count(), 2);
    let store = Store::mount(out.path().join("store-1.img"), &Options::default()).unwrap();
    assert_eq!(store.stat("lab-0", "7").unwrap().size, 12288);

    let (_, out) = run(&Lab::new(), &text.replace("'kept'", "'file'\nprefill = true")).unwrap();
    assert_eq!(std::fs::read_dir(&out).unwrap().count(), 4, "only the CSV files and the record");
}

#[rstest]
#[case("", "the workload has no end")]
#[case("ops = 1\nfill = 0.5", "expected a percentage")]
#[case("ops = 1\nspare = '7%'", "has the setting \"spare\"")]
#[case("ops = 1\ndevice = 'flash'\nspare = '0%'", "give it more spare space")]
#[case("ops = 1\ndiscard = 'maybe'", "true or false")]
#[case("ops = 1\nkv = 'memory'\nbacking = 'kept'", "can be kept")]
#[case("workload = 'trace'", "needs a trace_file")]
fn a_store_that_cannot_be_is_refused_before_any_run(#[case] settings: &str, #[case] why: &str) {
    let error = run(&Lab::new(), &format!("[settings]\n{settings}")).unwrap_err();
    assert!(error.contains(why) && !error.starts_with("run "), "{error}");
}

#[test]
fn a_workloads_lifetime_hints_reach_the_streams_of_the_flash() {
    // One run's figure depends on when freed space is discarded, so this compares means.
    let text = r#"
        seeds = [1, 2, 3, 4]
        [settings]
        size = "64M"
        kv = "memory"
        device = "flash"
        spare = "15%"
        erase_block_size = "256k"
        discard = true
        data = "zeros"
        fill = "65%"
        hot_data = "10%"
        hot_writes = "80%"
        write_size = "32k"
        batch = 8
        warm_up = 600
        ops = 400
        [matrix]
        streams = ["purpose", "both"]
    "#;
    let (results, _) = run(&Lab::new(), text).unwrap();
    let [mixed, parted] = ["purpose", "both"].map(|it| mean(&results, &[it], "wa_cleaning"));
    assert!(parted < 0.85 * mixed, "{parted} {mixed}");
}
