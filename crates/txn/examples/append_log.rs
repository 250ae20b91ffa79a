//! A crash-safe append-only log on the engine alone: no objects, and no RocksDB.
//!
//! The bytes go to the device and the index to the key-value store. An entry's whole blocks are
//! written directly; the block that it shares with the entry before is live, so it is deferred.
//! The example appends on a simulated device, cuts the power, and reads the log back, many times.

use std::sync::Arc;

use anyhow::{Result, ensure};
use bluestore_blockdev::sim::SimDevice;
use bluestore_blockdev::{BlockDevice, IoContext};
use bluestore_kvstore::{KvStore, MemKv, MergeRouter, Prefix};
use bluestore_txn::{Commit, CommitMode, Engine, OpSequencer, Options, Transaction};
use bytes::Bytes;

/// A key for each entry: where it ends, big-endian.
const ENDS: Prefix = Prefix::new(b'E');
const BLOCK: usize = 4096;
const JOURNAL_BYTES: u64 = 256 << 10;

struct Log {
    _engine: Engine,
    sequencer: OpSequencer,
    len: usize,
    /// The bytes of the last block, if it is not full.
    tail: Vec<u8>,
}

impl Log {
    /// Opens the log, and returns it with its entries.
    fn open(device: Arc<dyn BlockDevice>, kv: Arc<dyn KvStore>) -> Result<(Self, Vec<Vec<u8>>)> {
        let (commit, options) = (
            CommitMode::Journal { ring: BLOCK as u64..JOURNAL_BYTES, mark: 0 },
            Options::default(),
        );
        let engine = Engine::open(device.clone(), kv.clone(), commit, &options, |_| Ok(()))?;

        let mut ends = vec![0];
        for row in kv.scan(ENDS, &[], None) {
            ends.push(u64::from_be_bytes(row?.0[..].try_into()?) as usize);
        }
        let len = ends[ends.len() - 1];
        let mut io = IoContext::new();
        io.read(JOURNAL_BYTES, (len + 1).next_multiple_of(BLOCK));
        let bytes = device.run(io)?.remove(0);

        let entries = ends.windows(2).map(|ends| bytes[ends[0]..ends[1]].to_vec()).collect();
        let tail = bytes[len - len % BLOCK..len].to_vec();
        Ok((Self { sequencer: engine.sequencer(), _engine: engine, len, tail }, entries))
    }

    fn append(&mut self, entry: &[u8]) -> Result<Commit> {
        ensure!(!entry.is_empty(), "an entry has at least one byte");
        let start = JOURNAL_BYTES + (self.len - self.tail.len()) as u64;
        let live = self.tail.len().next_multiple_of(BLOCK);
        let mut blocks = [&self.tail, entry].concat();
        self.len += entry.len();
        self.tail = blocks[blocks.len() - self.len % BLOCK..].to_vec();
        blocks.resize(blocks.len().next_multiple_of(BLOCK), 0);
        let blocks = Bytes::from(blocks);

        let mut txn = Transaction::new();
        if live > 0 {
            txn.write_deferred(start, blocks.slice(..live));
        }
        if blocks.len() > live {
            txn.write_direct(start + live as u64, blocks.slice(live..));
        }
        txn.batch_mut().set(ENDS, &(self.len as u64).to_be_bytes(), &[]);
        Ok(self.sequencer.submit(txn)?)
    }
}

fn entry(number: usize) -> Vec<u8> {
    format!("entry {number}. ").repeat(1 + number * 37 % 600).into_bytes()
}

fn main() -> Result<()> {
    let device = Arc::new(SimDevice::new(64 << 20, 1));
    let kv = Arc::new(MemKv::new(MergeRouter::new()));
    let power = device.power();
    kv.set_hook(move |_| power.step().map_err(std::io::Error::other));

    let mut acknowledged = 0;
    for cut in 0..=100 {
        let (mut log, entries) = Log::open(device.clone(), kv.clone())?;
        ensure!(entries.len() >= acknowledged, "an acknowledged entry is lost");
        ensure!(
            entries.iter().enumerate().all(|(nth, found)| *found == entry(nth)),
            "an entry is wrong"
        );
        if cut % 20 == 0 {
            println!(
                "after {cut:3} power cuts: {acknowledged} entries acknowledged, {} there and intact",
                entries.len()
            );
        }

        device.power().cut_after(1 + cut % 40);
        acknowledged = entries.len();
        while log.append(&entry(acknowledged)).is_ok_and(|commit| commit.wait().is_ok()) {
            acknowledged += 1;
        }
        drop(log);
        device.power_cycle();
        kv.power_cycle(cut);
    }
    Ok(())
}
