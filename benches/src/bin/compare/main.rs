//! Measures both commit modes beside real Ceph and the bare device. Run `cargo xtask bench --help`.

#![forbid(unsafe_code)]

mod args;
mod baseline;
mod ceph;
mod crash;
mod device;
mod osd;
mod ours;
mod packages;
mod plot;
mod process;
mod report;
mod results;
mod workload;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
use bluestore_benches::{interrupt, order};
use clap::Parser;

use crate::args::Args;
use crate::ceph::Ceph;
use crate::device::{Device, Fio};
use crate::ours::{Mode, Ours};
use crate::results::{Results, Run, Subject, Sustained};
use crate::workload::Contender;

fn main() -> Result<()> {
    let args = Args::parse();
    interrupt::catch()?;
    let binary = args.binary()?;
    let cannot_write = |folder: &Path| format!("cannot write in {}", folder.display());
    fs::create_dir_all(&args.out).with_context(|| cannot_write(&args.out))?;
    let parent = std::path::absolute(args.dir.as_ref().unwrap_or(&args.out))?;
    let folder = tempfile::Builder::new().prefix("compare-").tempdir_in(&parent);
    let folder = folder.with_context(|| cannot_write(&parent))?;

    let mut results = Results::new(&args, folder.path())?;
    let outcome = measure(&args, &binary, folder.path(), &mut results);
    if !results.runs.is_empty() {
        results.complete = outcome.is_ok();
        let markdown = report::markdown(&results);
        println!("{markdown}");
        fs::write(args.out.join("compare.md"), markdown)?;
        fs::write(args.out.join("compare.json"), serde_json::to_string_pretty(&results)?)?;
        fs::write(args.out.join("compare.svg"), plot::svg(&results)?)?;
        eprintln!("Wrote compare.md, compare.json and compare.svg in {}", args.out.display());
    }
    // Ctrl-C reaches the children too, whose failure is then not the news.
    interrupt::check().and(outcome)
}

fn measure(args: &Args, binary: &Path, folder: &Path, results: &mut Results) -> Result<()> {
    let prefilled = |name: &str| {
        eprintln!("Writing out {} MiB for {name}", args.device_bytes() >> 20);
        device::prefill(folder.join(format!("{name}.img")), args.device_bytes())
    };
    let ours = |name, mode| Ours::new(binary, prefilled(name)?, mode, &args.options);
    let (mut journal, mut rocksdb) =
        (ours("journal", Mode::Journal)?, ours("rocksdb", Mode::RocksDb)?);
    let baseline = args
        .baseline
        .as_ref()
        .map(|binary| anyhow::Ok([journal.baseline(binary)?, rocksdb.baseline(binary)?]));
    let mut baseline = baseline.transpose().context("cannot measure the baseline")?;
    let bare = (!args.no_device).then(|| journal.share_file().to_owned());
    let (mut device, mut fio) =
        (bare.clone().map(Device::new), bare.as_deref().and_then(Fio::find));
    let mut ceph = None;
    if !args.no_ceph && args.workloads().iter().any(|workload| workload.pattern.only_writes()) {
        let started = Ceph::start(&folder.join("ceph"), &prefilled("ceph")?)?;
        results.ceph_version = Some(ceph.insert(started).version.clone());
    }

    let mut groups: Vec<Vec<(Subject, &mut dyn Contender)>> =
        vec![vec![(Subject::Journal, &mut journal)], vec![(Subject::RocksDb, &mut rocksdb)]];
    if let Some([journal, rocksdb]) = &mut baseline {
        groups[0].push((Subject::BaselineJournal, journal));
        groups[1].push((Subject::BaselineRocksDb, rocksdb));
    }
    if let Some(device) = &mut device {
        groups[0].push((Subject::Device, device));
        groups[0].extend(fio.as_mut().map(|fio| (Subject::Fio, fio as _)));
    }
    groups.extend(ceph.as_mut().map(|ceph| vec![(Subject::Ceph, ceph as _)]));
    for round in 1..=args.rounds {
        for workload in args.workloads() {
            for (subject, contender) in groups.iter_mut().flatten() {
                interrupt::check()?;
                let (name, title) = (workload.name, subject.title());
                let figure = contender.measure(&workload, args.seconds);
                if let Some(figure) = figure.with_context(|| format!("{name} on {title}"))? {
                    let value = workload.format(figure.value);
                    eprintln!("round {round}/{}  {name:10} {title:17} {value:>10}", args.rounds);
                    results.runs.push(Run { workload: name, subject: *subject, round, figure });
                }
            }
        }
        order::advance(&mut groups, round);
    }
    drop(ceph);

    if let Some(seconds) = args.sustain {
        eprintln!("Running rand-4k for {seconds} s on a store that is 80% full");
        journal.renew()?;
        results.sustained = Some(Sustained::measure(&journal, seconds)?);
    }
    if !args.no_crash {
        for round in 1..=args.rounds {
            eprintln!("round {round}/{}  mount after kill -9", args.rounds);
            results.recoveries.push(crash::measure(&journal)?);
        }
    }
    Ok(())
}
