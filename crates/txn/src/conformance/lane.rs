//! One sequencer's transactions, and what must be left of them.

use bluestore_blockdev::sim::SimDevice;
use bluestore_kvstore::{KvStore, Prefix};
use fastrand::Rng;

use crate::Transaction;

pub(super) const BLOCK: u64 = 4096;

/// Counts each lane's transactions by a merge, so one that is applied twice shows.
pub(super) const COUNTS: Prefix = Prefix::new(b'C');

/// The number of each lane's last transaction, and padding.
const LAST: Prefix = Prefix::new(b'N');

/// Owns one block, which its transactions overwrite in place or replace by another.
pub(super) struct Lane {
    key: [u8; 1],
    /// The block after each transaction.
    history: Vec<Block>,
    /// How many transactions must be there after a crash.
    durable: usize,
}

#[derive(Clone, Copy)]
struct Block {
    address: u64,
    fill: [u8; 8],
}

impl Block {
    fn bytes(self) -> Vec<u8> {
        self.fill.repeat(BLOCK as usize / self.fill.len())
    }
}

impl Lane {
    pub(super) fn new(number: u8) -> Self {
        Self { key: [number], history: Vec::new(), durable: 0 }
    }

    pub(super) fn address(&self) -> Option<u64> {
        self.history.last().map(|block| block.address)
    }

    /// The next transaction and its number. It may take a block from `free`.
    pub(super) fn next(&mut self, rng: &mut Rng, free: &mut Vec<u64>) -> (Transaction, usize) {
        let (mut txn, fill) = (Transaction::new(), rng.u64(..).to_le_bytes());
        let block = match self.history.last().copied() {
            Some(old) if rng.u8(..4) == 0 => old,
            Some(old) if rng.bool() || free.is_empty() => {
                let new = Block { fill, ..old };
                txn.write_deferred(new.address, new.bytes().into());
                new
            }
            old => {
                let new =
                    Block { address: free.pop().expect("there is a block for each lane"), fill };
                txn.write_direct(new.address, new.bytes().into());
                old.inspect(|old| txn.release(old.address..old.address + BLOCK));
                new
            }
        };
        self.history.push(block);
        let mut last = (self.history.len() as u64).to_le_bytes().to_vec();
        last.resize(if rng.u8(..40) == 0 { 200 << 10 } else { rng.usize(8..12 << 10) }, 0);
        txn.batch_mut().set(LAST, &self.key, &last);
        txn.batch_mut().merge(COUNTS, &self.key, &1u64.to_le_bytes());
        (txn, self.history.len())
    }

    pub(super) fn acknowledge(&mut self, number: usize) {
        self.durable = self.durable.max(number);
    }

    /// Says what is wrong with what is left of the lane. Otherwise it goes on from there.
    pub(super) fn check(&mut self, device: &SimDevice, kv: &dyn KvStore) -> Result<(), String> {
        let [count, last] = [COUNTS, LAST].map(|prefix| {
            let row = kv.get(prefix, &self.key).expect("the key-value store failed");
            row.and_then(|row| row.first_chunk().copied()).map_or(0, u64::from_le_bytes) as usize
        });
        if count != last || last > self.history.len() {
            return Err(format!(
                "{count} transactions were applied, and the last is number {last}"
            ));
        }
        if last < self.durable {
            return Err(format!("{} transactions were durable, and {last} are left", self.durable));
        }
        self.history.truncate(last);
        self.durable = last;
        let is_intact = |block: &Block| {
            device.peek(block.address, BLOCK as usize).is_ok_and(|found| found == block.bytes())
        };
        match self.history.last().is_none_or(is_intact) {
            true => Ok(()),
            false => Err(format!("the rows of transaction {last} are there, and its data is not")),
        }
    }
}
