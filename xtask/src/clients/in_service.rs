//! A store is cloned, exported, expanded and scrubbed while fio writes and verifies one of its disks.
//!
//! fio fills the disk again and again, one write at a time and each time with the next byte. So any
//! state that a crash could leave is some blocks of one byte, and then the byte before it.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{fs, thread};

use anyhow::{Result, ensure};

use super::tools::fio_report;
use crate::sandbox::Sandbox;

const URI: &str = "nbd+unix:///live?socket=all.sock";
const BLOCK: usize = 16 << 10;
const SIZE: usize = 32 << 20;
/// So many clones, and as many exports, must have caught fio halfway.
const HALFWAY: u32 = 3;
const MOST_ROUNDS: u32 = 40;

pub(super) fn run(sandbox: &Sandbox) -> Result<()> {
    sandbox.step("Cloning, exporting and expanding while fio writes and verifies")?;
    sandbox.run("bluestore mkfs busy --size 512M")?;
    sandbox.run("bluestore collection create busy disks")?;
    sandbox.run(&format!("bluestore zero busy disks/live --offset 0 --length {SIZE}"))?;
    let server = sandbox.start_server("bluestore serve busy disks --unix all.sock", URI)?;
    let is_over = AtomicBool::new(false);
    let passes = thread::scope(|scope| {
        let fio = scope.spawn(|| {
            let mut passes = (1..=u8::MAX).take_while(|_| !is_over.load(SeqCst));
            passes.try_fold(0, |_, byte| fill(sandbox, byte).map(|()| byte))
        });
        let checked = check_meanwhile(sandbox);
        is_over.store(true, SeqCst);
        fio.join().expect("a failure is an error").and_then(|passes| checked.map(|()| passes))
    })?;
    eprintln!("    fio wrote and verified the disk {passes} times");
    sandbox.run("nbdinfo --size nbd+unix:///copy?socket=all.sock")?;
    server.stop()?;
    sandbox.run("bluestore fsck busy --deep").map(drop)
}

fn fill(sandbox: &Sandbox, byte: u8) -> Result<()> {
    let job = format!(
        "--rw=write --bs={BLOCK} --size={SIZE} --rate=,30m --verify=pattern \
         --verify_pattern={byte:#04x} --verify_fatal=1"
    );
    let report = fio_report(sandbox, URI, &job)?;
    ensure!(report["read"]["io_bytes"] == SIZE, "fio did not verify all: {report}");
    Ok(())
}

fn check_meanwhile(sandbox: &Sandbox) -> Result<()> {
    let (mut clones, mut exports) = (0, 0);
    for round in 1..=MOST_ROUNDS {
        // Or the rounds could fall into step with fio's passes.
        thread::sleep(Duration::from_millis(fastrand::u64(..1000)));
        sandbox.run("bluestore clone busy disks/live disks/copy")?;
        sandbox.run("bluestore clone busy disks/live snapshots/copy")?;
        clones += u32::from(is_halfway(sandbox, "busy snapshots/copy")?);
        is_halfway(sandbox, "busy disks/copy")?;

        sandbox.run("bluestore export busy backup.tar")?;
        sandbox.run("bluestore mkfs restored --size 256M --force")?;
        sandbox.run("bluestore import restored backup.tar")?;
        exports += u32::from(is_halfway(sandbox, "restored disks/live")?);
        is_halfway(sandbox, "restored snapshots/copy")?;

        sandbox.run(&format!("bluestore expand busy --size {}M", 512 + 16 * round))?;
        sandbox.run("bluestore scrub busy")?;
        if clones.min(exports) >= HALFWAY {
            eprintln!(
                "    of {round} clones and exports, {clones} and {exports} caught fio halfway"
            );
            return Ok(());
        }
    }
    anyhow::bail!("only {clones} clones and {exports} exports caught fio halfway")
}

/// Fails unless a crash could have left the image.
fn is_halfway(sandbox: &Sandbox, object: &str) -> Result<bool> {
    sandbox.run(&format!("bluestore get {object} image"))?;
    let image = fs::read(sandbox.path("image"))?;
    let runs: Vec<_> = image.chunk_by(u8::eq).map(|run| (run[0], run.len())).collect();
    let is_sound = match runs[..] {
        [_] => true,
        [(new, len), (old, _)] => new.checked_sub(old) == Some(1) && len % BLOCK == 0,
        _ => false,
    };
    ensure!(is_sound && image.len() == SIZE, "{object} is no state that the disk had: {runs:?}");
    Ok(runs.len() == 2)
}
