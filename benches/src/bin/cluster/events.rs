//! What a cluster does besides answering calls: it idles, replaces a leader, or fills a new node.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bluestore::Transaction;
use bluestore_benches::interrupt;
use bluestore_replica::{Client, Shape};
use nix::sys::signal::Signal;

use crate::load::noise;
use crate::nodes::{self, Process};

const COLLECTION: &str = "c";
const CHUNK: u64 = 4 << 20;
pub(crate) const GROUPS_PER_NODE: u16 = 4;
const IDLE_TIME: Duration = Duration::from_secs(10);

fn timed_commit(client: &Client) -> Result<f64> {
    let (data, started) = (noise(4096), Instant::now());
    interrupt::check()?;
    client.commit(COLLECTION, Transaction::new().write("o", 0, data))?;
    Ok(started.elapsed().as_secs_f64())
}

/// The share of a core that each of `count` nodes takes on average, with no client.
pub(crate) fn idling(folder: &Path, count: u16) -> Result<f64> {
    let mut shape = Shape::default();
    shape.groups = GROUPS_PER_NODE * count;
    let (nodes, _) = nodes::found_with(folder, count.into(), shape)?;
    let used = || nodes.iter().map(Process::time_used).sum::<Result<Duration>>();
    sleep(IDLE_TIME / 4);
    let before = used()?;
    interrupt::check().map(|()| sleep(IDLE_TIME))?;
    Ok((used()? - before).div_duration_f64(IDLE_TIME) / f64::from(count))
}

/// For each of `count` leaders that get `signal`, the seconds until the next commit has ended.
pub(crate) fn failovers(folder: &Path, signal: Signal, count: u32) -> Result<Vec<f64>> {
    let (mut nodes, client) = nodes::found(folder, 3)?;
    client.commit(COLLECTION, Transaction::new().create_collection())?;
    let group = client.shape().group_of(COLLECTION);
    let mut once = || {
        while !client.status().is_healthy() {
            interrupt::check().map(|()| sleep(Duration::from_millis(100)))?;
        }
        (0..500).try_for_each(|_| timed_commit(&client).map(drop))?;
        let leader = client
            .status()
            .groups
            .into_iter()
            .find(|it| it.group == group)
            .and_then(|it| it.leader);
        let leader = nodes.iter_mut().find(|node| Some(node.address.into()) == leader);
        let leader = leader.context("the group has lost its leader by itself")?;
        leader.signal(signal)?;
        timed_commit(&client).and_then(|seconds| leader.restart().map(|()| seconds))
    };
    (0..count).map(|_| once()).collect()
}

pub(crate) struct Filling {
    pub(crate) seconds: f64,
    pub(crate) commits: usize,
    pub(crate) slowest_commit_ms: f64,
    pub(crate) sender_mib: f64,
    pub(crate) receiver_mib: f64,
}

/// Adds a second node to one that has `bytes` in a group, while a caller commits to that group.
pub(crate) fn filling(folder: &Path, bytes: u64) -> Result<Filling> {
    let ((nodes, client), data) = (nodes::found(folder, 1)?, noise(CHUNK as usize));
    client.commit(COLLECTION, Transaction::new().create_collection())?;
    for offset in (0..bytes).step_by(CHUNK as usize) {
        interrupt::check()?;
        client.commit(COLLECTION, Transaction::new().write("large", offset, data.clone()))?;
    }
    let (new, is_over, started) =
        (Process::start(folder.join("new"), 0)?, AtomicBool::new(false), Instant::now());
    let latencies = thread::scope(|scope| {
        let commits = std::iter::from_fn(|| (!is_over.load(SeqCst)).then(|| timed_commit(&client)));
        let writer = scope.spawn(|| commits.collect::<Result<Vec<_>>>());
        let added = client.add_node(&new.address.into());
        is_over.store(true, SeqCst);
        added.map_err(Into::into).and(writer.join().expect("a failure is an error"))
    })?;
    Ok(Filling {
        seconds: started.elapsed().as_secs_f64(),
        commits: latencies.len(),
        slowest_commit_ms: 1e3 * latencies.into_iter().fold(0.0, f64::max),
        sender_mib: nodes[0].peak_memory()?,
        receiver_mib: new.peak_memory()?,
    })
}
