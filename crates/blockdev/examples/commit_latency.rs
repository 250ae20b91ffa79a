//! Measures what one durable commit costs: a record and a data block, written together and flushed.
//!
//! ```text
//! cargo run --release -p bluestore-blockdev --example commit_latency [FOLDER]
//! ```
//!
//! It works on a temporary file in FOLDER, by default the current one.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bluestore_blockdev::{AlignedBuf, Backend, BlockDevice, FileDevice, FileOptions, IoContext};

const BLOCK: usize = 4096;
const COMMITS: usize = 500;
/// Records go in the first half of the file, and data in the second.
const HALF: usize = COMMITS * BLOCK;

fn main() -> Result<()> {
    let folder = std::env::args_os().nth(1).unwrap_or_else(|| ".".into());
    for backend in [Backend::Aio, Backend::IoUring] {
        let file = tempfile::NamedTempFile::new_in(&folder)
            .with_context(|| format!("cannot make a file in {folder:?}"))?;
        let mut options = FileOptions::default();
        options.backend = backend;
        let mut device = FileDevice::open(&file, &options)?;
        device.grow(2 * HALF as u64)?;

        // Write the file out first, so that the commits do not also pay for allocating it.
        let mut io = IoContext::new();
        io.write(0, AlignedBuf::zeroed(2 * HALF).freeze());
        device.run(io)?;
        device.flush()?;

        let mut times: Vec<_> = (0..COMMITS).map(|n| commit(&device, n)).collect::<Result<_>>()?;
        verify(&device)?;
        times.sort();
        let (p50, p99) = (times[COMMITS / 2], times[COMMITS * 99 / 100]);
        println!("{:8}  p50 {p50:.0?}  p99 {p99:.0?}", device.backend());
    }
    Ok(())
}

fn commit(device: &FileDevice, number: usize) -> Result<Duration> {
    let block = AlignedBuf::copy_of(&[number as u8; BLOCK]).freeze();
    let started = Instant::now();
    let mut io = IoContext::new();
    io.write((number * BLOCK) as u64, block.clone());
    io.write((HALF + number * BLOCK) as u64, block);
    device.run(io)?;
    device.flush()?;
    Ok(started.elapsed())
}

fn verify(device: &FileDevice) -> Result<()> {
    let mut io = IoContext::new();
    io.read(0, HALF);
    io.read(HALF as u64, HALF);
    for half in device.run(io)? {
        for (number, block) in half.chunks(BLOCK).enumerate() {
            ensure!(block == [number as u8; BLOCK], "commit {number} did not read back");
        }
    }
    Ok(())
}
