//! fio writes and verifies a cluster's disk, while its leaders are killed one after another.

use std::thread::{self, sleep};
use std::time::Duration;

use anyhow::{Result, ensure};

use super::tools::fio_report;
use crate::sandbox::Sandbox;
use crate::trio::Trio;

const URI: &str = "nbd+unix:///?socket=replicated.sock";
const SIZE: u64 = 64 << 20;
const FEWEST_KILLS: u32 = 4;

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("fio with verify on a replicated disk, while its leaders are killed")?;
    let mut trio = Trio::start(sandbox)?;
    let serve =
        format!("bluestore serve {} disks/vm --size {SIZE} --unix replicated.sock", trio.address());
    let server = sandbox.start_server(&serve, URI)?;
    // The rate makes it last. Reads that verify are mixed in among the writes.
    let job = format!(
        "--rw=randwrite --bsrange=512-128k --iodepth=16 --size={SIZE} --rate=,3m \
         --verify=crc32c --verify_backlog=64 --verify_fatal=1"
    );
    let (report, kills) = thread::scope(|scope| {
        let (fio, mut kills) = (scope.spawn(|| fio_report(sandbox, URI, &job)), 0);
        while !fio.is_finished() {
            sleep(Duration::from_secs(1));
            let killed = trio.kill_leader()?;
            kills += u32::from(!fio.is_finished());
            sleep(Duration::from_secs(2));
            trio.restart(killed)?;
        }
        anyhow::Ok((fio.join().expect("a failure is an error")?, kills))
    })?;
    let verified = report["read"]["io_bytes"].as_u64().unwrap_or(0);
    ensure!(
        verified >= SIZE / 2 && kills >= FEWEST_KILLS,
        "{kills} kills are too few, or: {report}"
    );
    eprintln!("    fio verified {} MiB through {kills} kills", verified >> 20);

    sandbox.step("The same disk once more, from another leader")?;
    let killed = trio.kill_leader()?;
    let again = fio_report(sandbox, URI, &format!("{job} --verify_only --rate=0"))?;
    ensure!(again["read"]["io_bytes"] == verified, "fio did not verify all: {again}");
    trio.restart(killed).and_then(|()| server.stop()).and_then(|()| trio.status(""))?;
    trio.finish()
}
