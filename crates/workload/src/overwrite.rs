//! Random overwrites of a working set.

use bluestore::{Bytes, Lifetime, Transaction};
use fastrand::Rng;

use crate::error::{Result, require};
use crate::payload::{LOAD_LEN, Payload};
use crate::workload::{Op, Ops, Target, Workload, name_of};

const OBJECT_SIZE: u64 = LOAD_LEN;

/// Overwrites of one size, at random multiples of that size in objects of 4 MiB.
#[derive(Clone, Debug)]
pub struct Overwrite {
    objects: u64,
    write_size: u64,
    batch: u64,
    /// The objects with the lowest numbers are the hot ones.
    hot_objects: u64,
    hot_writes_percent: u8,
}

impl Overwrite {
    /// Every part of `working_set` bytes, rounded down to whole objects, is written equally often.
    pub fn new(working_set: u64, write_size: u64) -> Result<Self> {
        require(working_set >= OBJECT_SIZE, "the working set must be at least 4 MiB")?;
        require((1..=OBJECT_SIZE).contains(&write_size), "a write has from 1 byte to 4 MiB")?;
        let objects = working_set / OBJECT_SIZE;
        Ok(Self { objects, write_size, batch: 1, hot_objects: 0, hot_writes_percent: 0 })
    }

    /// Puts this many writes in each transaction, each to an object of its own choice.
    pub fn batch(self, batch: u64) -> Result<Self> {
        require((1..=65_536).contains(&batch), "a batch has from 1 to 65536 writes")?;
        Ok(Self { batch, ..self })
    }

    /// Sends `writes_percent` of the writes to `data_percent` of the objects. Their writes carry
    /// the hint [`Lifetime::Short`], and those of the others [`Lifetime::Long`].
    pub fn hot(self, data_percent: u8, writes_percent: u8) -> Result<Self> {
        let hot_objects = (self.objects * u64::from(data_percent) + 50) / 100;
        let is_a_part = (1..self.objects).contains(&hot_objects);
        require(is_a_part, "the hot data must be at least one object of 4 MiB, and not all")?;
        require(writes_percent <= 100, "the hot data can get at most 100% of the writes")?;
        Ok(Self { hot_objects, hot_writes_percent: writes_percent, ..self })
    }

    fn choose_object(&self, rng: &mut Rng) -> u64 {
        let is_hot = rng.u8(..100) < self.hot_writes_percent;
        rng.u64(if is_hot { 0..self.hot_objects } else { self.hot_objects..self.objects })
    }

    fn write(&self, transaction: &mut Transaction, object: u64, offset: u64, data: Bytes) {
        if self.hot_objects > 0 {
            let is_hot = object < self.hot_objects;
            transaction.hint_lifetime(if is_hot { Lifetime::Short } else { Lifetime::Long });
        }
        transaction.write(name_of(object), offset, data);
    }
}

impl Workload for Overwrite {
    fn load<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        let mut payload = Payload::new(target.data, target.seed);
        Box::new((0..self.objects).map(move |object| {
            let mut transaction = Transaction::new();
            self.write(&mut transaction, object, 0, payload.take(OBJECT_SIZE));
            Ok(Op::Write { collection: target.collection_of(object), transaction })
        }))
    }

    fn ops<'a>(&'a self, target: &'a Target) -> Ops<'a> {
        let mut payload = Payload::new(target.data, !target.seed);
        let mut rng = Rng::with_seed(target.seed);
        Box::new(std::iter::repeat_with(move || {
            // A transaction stays within one collection.
            let collection = target.collection_of(self.choose_object(&mut rng));
            let mut transaction = Transaction::new();
            for _ in 0..self.batch {
                let mut objects = std::iter::repeat_with(|| self.choose_object(&mut rng));
                let object = objects.find(|&object| target.collection_of(object) == collection);
                let offset = rng.u64(..OBJECT_SIZE / self.write_size) * self.write_size;
                let data = payload.take(self.write_size);
                self.write(&mut transaction, object.expect("the draws never end"), offset, data);
            }
            Ok(Op::Write { collection, transaction })
        }))
    }
}
