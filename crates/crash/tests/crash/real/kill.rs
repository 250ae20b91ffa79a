use std::fs::File;
use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, Stdio};
use std::{env, thread};

use anyhow::{Context, Result};
use bluestore::CommitMode::{self, Journal, KvLog};
use bluestore::{Options, Store};
use bluestore_blockdev::conformance::LoopDevice;
use bluestore_crash::{History, Model, Workload, transaction};
use rstest::rstest;

use super::{SIZE, link, mkfs_options, next};

/// `SEED:STORE`. With this set, the test is the writer that the test proper has started.
const WRITER: &str = "BLUESTORE_CRASH_WRITER";
const SIGKILL: i32 = 9;

/// Writes until it is killed, or until nobody reads what it says.
fn write_and_report(seed: u64, path: &str) -> Result<()> {
    let mut options = Options::default();
    options.engine.throttle_bytes = 1 << 20;
    let store = Store::mount(path, &options)?;
    let (mut workload, mut history) = (Workload::new(seed), History::new(Model::load(&store)?));
    println!();
    for number in 0u64.. {
        let (_, collection, ops) = next(&mut workload, &mut history);
        history.acknowledge_all();
        println!("submitting");
        store.submit(collection, &transaction(&ops))?.on_commit(move |outcome| {
            outcome.expect("nothing fails but the process");
            println!("durable {number}");
        });
    }
    Ok(())
}

#[rstest]
fn a_killed_writer_loses_nothing_that_it_reported(
    #[values(Journal, KvLog)] commit: CommitMode,
    #[values(false, true)] on_loop_device: bool,
) -> Result<()> {
    if let Ok(job) = env::var(WRITER) {
        let (seed, path) = job.split_once(':').context("a seed and a path")?;
        return write_and_report(seed.parse()?, path);
    }
    let scratch = tempfile::tempdir()?;
    let (path, file) = (scratch.path().join("store"), scratch.path().join("file"));
    File::create_new(&file)?.set_len(SIZE)?;
    let attached = on_loop_device.then(|| LoopDevice::attach(&file, 512)).transpose()?;
    let device = match &attached {
        Some(Some(device)) => device.path(),
        Some(None) => return Ok(()),
        None => &file,
    };
    let mkfs = mkfs_options(commit, 1 << 20);
    Store::mkfs(&path, link(device), &mkfs)?;

    let mut history = History::default();
    for (seed, kill_at) in [(0, 1), (1, 30), (2, 400), (3, 7), (4, 120)] {
        let mut writer = Command::new(env::current_exe()?)
            .args([thread::current().name().context("the test's name")?, "--exact", "--nocapture"])
            .env(WRITER, format!("{seed}:{}", path.display()))
            .stdout(Stdio::piped())
            .spawn()?;
        let (mut submitted, mut durable) = (0, Vec::<usize>::new());
        for line in BufReader::new(writer.stdout.take().context("a pipe")?).lines() {
            let line = line?;
            submitted += usize::from(line == "submitting");
            durable.extend(line.strip_prefix("durable ").map(str::parse::<usize>).transpose()?);
            if durable.len() == kill_at {
                writer.kill()?;
            }
        }
        assert_eq!(writer.wait()?.signal(), Some(SIGKILL));

        let mut workload = Workload::new(seed);
        let tickets: Vec<_> = (0..submitted).map(|_| next(&mut workload, &mut history).0).collect();
        durable.into_iter().for_each(|number| history.acknowledge(tickets[number]));
        history.check(&mut Store::mount(&path, &Options::default())?)?;
    }
    Ok(())
}
