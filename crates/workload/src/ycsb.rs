//! The core workloads of Cooper et al., "Benchmarking Cloud Serving Systems with YCSB" (SoCC 2010).

use bluestore::Transaction;
use fastrand::Rng;
use twox_hash::XxHash3_64;

use crate::error::{Result, require};
use crate::payload::{MAX_LEN, Payload};
use crate::workload::{Op, Ops, Target, Workload, name_of};
use crate::zipf::Zipf;

const FIELDS: u64 = 10;
const LONGEST_SCAN: usize = 100;
/// Like YCSB, we draw from this many ranks, and hash them onto the records.
const RANKS: u64 = 10_000_000_000;

/// One of YCSB's six core workloads. As text it is its letter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::Display, strum::VariantArray)]
#[strum(serialize_all = "lowercase")]
pub enum YcsbMix {
    /// Half reads and half updates.
    A,
    /// 95% reads and 5% updates.
    B,
    /// Only reads.
    C,
    /// 95% reads, which favour the newest records, and 5% inserts.
    D,
    /// 95% scans of 1 to 100 records, and 5% inserts.
    E,
    /// Half reads and half read-modify-writes.
    F,
}

/// A YCSB workload, with an object for each record.
///
/// A record has ten fields of equal length. A read takes all of them, and an update writes one.
/// Records are chosen by Zipf's distribution with a skew of 0.99. A scan starts at one of the records
/// that were loaded, and stays within its collection.
#[derive(Clone, Debug)]
pub struct Ycsb {
    mix: YcsbMix,
    records: u64,
    record_size: u64,
}

impl Ycsb {
    /// Starts with `records` of `record_size` bytes each. YCSB's own size is 1000.
    pub fn new(mix: YcsbMix, records: u64, record_size: u64) -> Result<Self> {
        require(records > 0, "YCSB needs at least one record")?;
        require((FIELDS..=MAX_LEN).contains(&record_size), "a record has from 10 bytes to 64 MiB")?;
        Ok(Self { mix, records, record_size })
    }

    fn insert(&self, record: u64, target: &Target, payload: &mut Payload) -> Op {
        let mut transaction = Transaction::new();
        transaction.write(name_of(record), 0, payload.take(self.record_size));
        Op::Write { collection: target.collection_of(record), transaction }
    }

    fn update(&self, record: u64, rng: &mut Rng, payload: &mut Payload) -> Transaction {
        let (mut transaction, len) = (Transaction::new(), self.record_size / FIELDS);
        transaction.write(name_of(record), rng.u64(..FIELDS) * len, payload.take(len));
        transaction
    }
}

impl Workload for Ycsb {
    fn load<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        let mut payload = Payload::new(target.data, target.seed);
        Box::new((0..self.records).map(move |record| Ok(self.insert(record, target, &mut payload))))
    }

    fn ops<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        use YcsbMix::{A, B, C, D, E, F};
        let mut payload = Payload::new(target.data, !target.seed);
        let (mut rng, mut records) = (Rng::with_seed(target.seed), self.records);
        let (popular, mut newest) = (Zipf::new(RANKS), Zipf::new(records));
        let write_percent = match self.mix {
            A | F => 50,
            B | D | E => 5,
            C => 0,
        };
        Box::new(std::iter::repeat_with(move || {
            let record = match self.mix {
                D => records - 1 - newest.draw(&mut rng),
                _ => XxHash3_64::oneshot(&popular.draw(&mut rng).to_le_bytes()) % self.records,
            };
            let (collection, name) = (target.collection_of(record), name_of(record).to_vec());
            Ok(match (self.mix, rng.u8(..100) < write_percent) {
                (E, false) => {
                    Op::Scan { collection, first: name, count: rng.usize(1..=LONGEST_SCAN) }
                }
                (_, false) => Op::Read { collection, name, range: 0..self.record_size },
                (A | B | C, true) => {
                    let transaction = self.update(record, &mut rng, &mut payload);
                    Op::Write { collection, transaction }
                }
                (F, true) => {
                    let transaction = self.update(record, &mut rng, &mut payload);
                    Op::ReadModifyWrite { collection, name, transaction }
                }
                (D | E, true) => {
                    records += 1;
                    newest = Zipf::new(records);
                    self.insert(records - 1, target, &mut payload)
                }
            })
        }))
    }
}
