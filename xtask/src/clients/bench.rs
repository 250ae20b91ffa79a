//! fio against `bluestore serve` and against qemu-nbd, in turns.

use std::fs::File;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::tools::fio_report;
use crate::sandbox::{Sandbox, URI};

const QEMU_URI: &str = "nbd+unix:///?socket=qemu.sock";
const ROUNDS: usize = 3;
const BETWEEN_CLONES: Duration = Duration::from_millis(200);

/// A name, the direction that is counted, and fio's options.
///
/// The store answers a write before the device has it and qemu-nbd only after, so a run of writes
/// ends with a flush, and only the flushed row compares latencies like for like.
const WORKLOADS: [(&str, &str, &str); 5] = [
    ("write, depth 1", "write", "--iodepth=1 --end_fsync=1"),
    ("write, depth 32", "write", "--iodepth=32 --end_fsync=1"),
    ("write and flush, depth 1", "write", "--iodepth=1 --fsync=1"),
    ("read, depth 1", "read", "--iodepth=1"),
    ("read, depth 32", "read", "--iodepth=32"),
];

pub(super) fn run(sandbox: &Sandbox, run_ms: u32) -> Result<()> {
    sandbox.step("Filling both disks of 1 GiB")?;
    sandbox.run("bluestore mkfs store --size 1.5G --prefill")?;
    File::create(sandbox.path("raw"))?.set_len(1 << 30)?;
    // Neither side caches data. qemu-nbd insists on an absolute path, which must still be short.
    let ours = sandbox.serve("disks/bench --size 1G -o cache_data=false")?;
    let qemu = "qemu-nbd -f raw --cache=none --aio=native -t -k /proc/self/cwd/qemu.sock raw";
    let qemu = sandbox.start_server(qemu, QEMU_URI)?;
    for uri in [URI, QEMU_URI] {
        fio_report(sandbox, uri, "--rw=write --bs=1M --iodepth=4 --end_fsync=1")?;
    }

    sandbox.step(&format!(
        "Random 4 KiB requests a second: the median of {ROUNDS} runs, and their range"
    ))?;
    println!("| Workload | bluestore serve | qemu-nbd | Ratio |\n|---|---:|---:|---:|");
    for (name, way, options) in WORKLOADS {
        let job = format!(
            "--rw=rand{way} --bs=4k --norandommap --randrepeat=0 --time_based \
             --runtime={run_ms}ms {options}"
        );
        let mut rates = [Vec::new(), Vec::new()];
        // Neither always runs in the wake of the other.
        for side in [0, 1, 1, 0].into_iter().cycle().take(2 * ROUNDS) {
            let report = fio_report(sandbox, [URI, QEMU_URI][side], &job)?;
            rates[side].push(report[way]["iops"].as_f64().context("fio gave no rate")?);
        }
        let [(our_median, left), (their_median, right)] = rates.map(summary);
        println!("| {name} | {left} | {right} | {:.2} |", our_median / their_median);
    }
    qemu.stop()?;
    beside_clones(sandbox, run_ms)?;
    ours.stop()
}

/// A run without clones starts as many commands, which only read, so that both share the CPU alike.
fn beside_clones(sandbox: &Sandbox, run_ms: u32) -> Result<()> {
    sandbox.step(&format!("The slowest write in µs, with a clone every {BETWEEN_CLONES:?}"))?;
    let job = format!(
        "--rw=randwrite --bs=4k --norandommap --randrepeat=0 --time_based --runtime={run_ms}ms \
         --iodepth=1 --fsync=1"
    );
    let mut slowest = [Vec::new(), Vec::new()];
    for side in [0, 1, 1, 0].into_iter().cycle().take(2 * ROUNDS) {
        let (report, count) = thread::scope(|scope| {
            let (fio, mut count) = (scope.spawn(|| fio_report(sandbox, URI, &job)), 0);
            while !fio.is_finished() {
                let clone = format!("bluestore clone store disks/bench clones/{count}");
                sandbox.run([&clone, "bluestore stat store disks/bench"][side])?;
                thread::sleep(BETWEEN_CLONES);
                count += 1;
            }
            fio.join().expect("a failure is an error").map(|report| (report, count))
        })?;
        ensure!(count > 1, "the run was too short for a clone");
        // A write is answered before it is durable, so its flush counts too.
        let [write, flush] = ["write", "sync"].map(|way| report[way]["lat_ns"]["max"].as_f64());
        let (write, flush) = write.zip(flush).context("fio gave no latency")?;
        slowest[side].push(write.max(flush) / 1e3);
        if side == 0 {
            sandbox.run("bluestore collection rm -r store clones")?;
            // The space comes back in the background, which must not slow the next run.
            sandbox.run("bluestore compact store")?;
        }
    }
    let [(with, left), (without, right)] = slowest.map(summary);
    println!("| Workload | With clones | Without | Ratio |\n|---|---:|---:|---:|");
    println!("| write and flush, depth 1 | {left} | {right} | {:.2} |", with / without);
    Ok(())
}

/// The median, and a cell of the table.
fn summary(mut rates: Vec<f64>) -> (f64, String) {
    rates.sort_by(f64::total_cmp);
    let (low, median, high) = (rates[0], rates[ROUNDS / 2], rates[ROUNDS - 1]);
    (median, format!("{median:.0} ({low:.0} to {high:.0})"))
}
