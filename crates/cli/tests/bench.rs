//! `bluestore bench`, as a user runs it.

use std::fs;
use std::process::{Command, Output, Stdio};
use std::thread::sleep;
use std::time::Duration;

use bluestore::{CommitMode, Depth, MkfsOptions, Options, Store, Transaction};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use rstest::rstest;
use serde_json::Value;
use tempfile::TempDir;

/// A store that holds one object of a user's, in a collection named much like the benchmark's.
struct Fixture(TempDir);

impl Fixture {
    fn new(commit: CommitMode) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut options = MkfsOptions::default();
        options.commit = commit;
        Store::mkfs(&folder, 48 << 20, &options).unwrap();
        let store = Store::mount(&folder, &Options::default()).unwrap();
        store
            .commit("bench-0", Transaction::new().create_collection().write("o", 0, "mine"))
            .unwrap();
        Self(folder)
    }

    fn command(&self, args: &str) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bluestore"));
        command.arg("bench").arg(self.0.path()).args(args.split(' '));
        command
    }

    fn run(&self, args: &str) -> Output {
        self.command(args).output().unwrap()
    }

    /// The report of a run that is not ended by the clock.
    fn report(&self, args: &str) -> Value {
        let output = self.run(&format!("{args} --seconds 3600 --json"));
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    fn assert_as_before(&self) {
        let mut store = Store::mount(&self.0, &Options::default()).unwrap();
        assert_eq!(store.collections().unwrap(), ["bench-0"]);
        assert_eq!(store.read("bench-0", "o", 0, 9).unwrap(), "mine");
        assert_eq!(store.statfs().unwrap().allocated, 0, "that object is inline");
        assert!(store.fsck(Depth::Metadata).unwrap().is_clean());
    }
}

fn number(report: &Value, key: &str) -> f64 {
    report[key].as_f64().unwrap_or_else(|| panic!("no {key} in {report}"))
}

#[rstest]
fn each_writing_workload_counts_its_bytes_and_leaves_nothing(
    #[values("serial-4k", "rand-4k", "rand-512", "rand-64k", "create-4k", "create-4m")] name: &str,
    #[values(CommitMode::Journal, CommitMode::KvLog)] commit: CommitMode,
) {
    let fixture = Fixture::new(commit);
    let report = fixture.report(&format!("--workload {name} --ops 6 --objects 1"));
    assert_eq!((&report["ops"], &report["ended_by"]), (&6.into(), &"ops".into()));
    assert!(number(&report, "ops_per_s") > 0.0);
    assert!(
        0.0 < number(&report, "p50_us") && number(&report, "p50_us") <= number(&report, "p99_us")
    );
    assert!(number(&report, "device_bytes_per_user_byte") >= 1.0);
    for cost in ["flushes_per_op", "allocations_per_op", "context_switches_per_op"] {
        assert!(number(&report, cost) > 0.0, "{cost}");
    }
    assert!(number(&report, "checked_writes") >= 1.0);
    assert_eq!(report["counters"]["transactions"], 6, "the prefill is not counted");
    fixture.assert_as_before();
}

#[rstest]
#[case("read-4k", 2000)]
#[case("read-4m", 6)]
fn reads_come_from_the_device_even_when_repeated(#[case] name: &str, #[case] ops: u64) {
    let report =
        Fixture::new(CommitMode::Journal).report(&format!("-w {name} --ops {ops} --objects 1"));
    assert_eq!(number(&report, "device_bytes_read_per_op"), number(&report, "size"));
}

#[test]
fn threads_and_collections_share_the_work_and_the_fill() {
    let fixture = Fixture::new(CommitMode::Journal);
    let report =
        fixture.report("-w mixed --ops 2000 --threads 3 --collections 2 --size 1536 --fill 80");
    assert_eq!(report["ops"], 2000);
    assert_eq!(report["working_set_bytes"], 32 << 20);
    assert!(report["reads"].is_object() && report["writes"].is_object());
    fixture.assert_as_before();
}

#[test]
fn creating_ends_before_the_store_is_full() {
    let fixture = Fixture::new(CommitMode::Journal);
    let report = fixture.report("-w create-4m");
    assert_eq!((&report["ops"], &report["ended_by"]), (&9.into(), &"space".into()));
    fixture.assert_as_before();
}

#[test]
fn the_clock_ends_a_run_and_the_text_report_names_its_figures() {
    let output = Fixture::new(CommitMode::Journal).run("-w rand-4k --seconds 0.05");
    let text = String::from_utf8(output.stdout).unwrap();
    for part in ["ops/s", "p99.9", "per group", "by RocksDB", "state_prepare_lat", "intact"] {
        assert!(text.contains(part), "no {part:?} in {text}");
    }
}

#[test]
fn an_interrupted_run_cleans_up() {
    let fixture = Fixture::new(CommitMode::Journal);
    let mut command = fixture.command("-w rand-4k --seconds 3600");
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let tasks = format!("/proc/{}/task", child.id());
    let is_measuring = || {
        let mut tasks = fs::read_dir(&tasks).unwrap().flatten();
        tasks.any(|task| fs::read(task.path().join("comm")).is_ok_and(|name| name == b"bench\n"))
    };
    while !is_measuring() {
        assert_eq!(child.try_wait().unwrap(), None);
        sleep(Duration::from_millis(5));
    }
    kill(Pid::from_raw(child.id() as i32), Signal::SIGINT).unwrap();
    let output = child.wait_with_output().unwrap();
    assert_eq!(output.status.code(), Some(1));
    assert!(String::from_utf8_lossy(&output.stderr).contains("interrupted"));
    fixture.assert_as_before();
}

#[rstest]
#[case("-w rand-4k --size 1000", 2, "multiple of 512")]
#[case("-w rand-4k --seconds NaN", 2, "expected seconds")]
#[case("-w rand-4k --fill 100", 2, "from 1 to 99")]
#[case("-w rand-4k --threads 4 --depth 2", 2, "at least --threads")]
#[case("-w serial-4k --depth 8", 2, "use create-4k")]
#[case("-w rand-4k --objects 18446744073709551615", 1, "use a larger store")]
#[case("-w rand-4k --objects 1 --threads 2", 1, "an object of its own")]
fn a_run_that_cannot_be_is_refused(#[case] args: &str, #[case] code: i32, #[case] cause: &str) {
    let output = Fixture::new(CommitMode::Journal).run(args);
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.code() == Some(code) && message.contains(cause), "{message}");
}
