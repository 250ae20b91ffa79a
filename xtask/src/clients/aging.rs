//! What the mover does for an aged disk, and what it costs the disk's guest meanwhile.

use anyhow::{Context, Result};
use serde_json::Value;

use super::tools::fio_report;
use crate::sandbox::Sandbox;

const DISK: u64 = 240 << 20;
const ROUNDS: usize = 5;
const STORES: [&str; 2] = ["new", "aged"];

fn uri(store: &str) -> String {
    format!("nbd+unix:///?socket={store}.sock")
}

pub(super) fn run(sandbox: &Sandbox, run_ms: u32) -> Result<()> {
    sandbox.step("Filling two disks of 240 MiB in stores of 300 MiB, and aging one")?;
    let mut servers = Vec::new();
    for store in STORES {
        sandbox.run(&format!("bluestore mkfs {store} --size 300M --prefill"))?;
        let options = format!("--size {DISK} --scrub-rate 0 -o cache_data=false");
        let serve = format!("bluestore serve {store} disks/vm --unix {store}.sock {options}");
        servers.push(sandbox.start_server(&serve, &uri(store))?);
        fio_report(sandbox, &uri(store), "--rw=write --bs=1M --end_fsync=1")?;
    }
    let random = "--bs=4k --norandommap --randrepeat=0";
    let aging =
        format!("--rw=randwrite {random} --iodepth=16 --io_size={} --end_fsync=1", 2 * DISK);
    fio_report(sandbox, &uri("aged"), &aging)?;
    let (time, before) = (format!("--time_based --runtime={run_ms}ms"), mean_extent(sandbox)?);
    let slow = read_speed(sandbox, &time)?;

    sandbox.step("A guest, with and without `bluestore defrag`")?;
    let (guest, mut ratios) =
        (format!("--rw=randrw --rwmixread=70 {random} {time}"), [vec![], vec![]]);
    for _ in 0..ROUNDS {
        let alone = fio_report(sandbox, &uri("aged"), &guest)?;
        let mover = sandbox.start("bluestore defrag aged", || true)?;
        let beside = fio_report(sandbox, &uri("aged"), &guest)?;
        drop(mover);
        for (way, ratios) in ["read", "write"].into_iter().zip(&mut ratios) {
            let p99 = |it: &Value| it[way]["clat_ns"]["percentile"]["99.000000"].as_f64();
            ratios.push(p99(&beside).zip(p99(&alone)).map(|(a, b)| a / b).context("no p99")?);
        }
    }
    // A second pass joins what the guest wrote behind the first.
    for _ in 0..2 {
        sandbox.run("bluestore defrag aged --rate 10G")?;
    }
    let (after, fast) = (mean_extent(sandbox)?, read_speed(sandbox, &time)?);
    let [reads, writes] = ratios.map(median);
    println!("| | Aged | After `defrag` |\n|---|--:|--:|");
    println!("| Mean extent | {} KiB | {} KiB |", before >> 10, after >> 10);
    println!("| Sequential reads, to a new disk's | {slow:.0}% | {fast:.0}% |");
    println!("\nBeside the mover, the p99 is {reads:.2}x for reads and {writes:.2}x for writes.");
    servers.into_iter().try_for_each(|server| server.stop())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}

/// The aged disk's, in percent of the new one's.
fn read_speed(sandbox: &Sandbox, time: &str) -> Result<f64> {
    let round = |_| {
        let [new, aged] = STORES.map(|store| {
            let report = fio_report(sandbox, &uri(store), &format!("--rw=read --bs=1M {time}"))?;
            report["read"]["iops"].as_f64().context("fio gave no rate")
        });
        Ok(100.0 * aged? / new?)
    };
    (0..ROUNDS).map(round).collect::<Result<_>>().map(median)
}

fn mean_extent(sandbox: &Sandbox) -> Result<u64> {
    let text = sandbox.run("bluestore inspect extents aged disks/vm --json")?;
    let extents: Vec<Value> = serde_json::from_str(&text)?;
    let runs: Vec<_> =
        extents.iter().filter_map(|it| it["physical"].as_array()).flatten().collect();
    Ok(DISK / runs.chunk_by(|a, b| a["end"] == b["start"]).count().max(1) as u64)
}
