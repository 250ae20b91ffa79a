//! Plays operations on a store.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Instant;

use bluestore::{Operation, Query, Store, Transaction};

use crate::error::{Result, require};
use crate::in_flight::{Ended, InFlight};
use crate::tally::Tally;
use crate::workload::Op;

/// Each queue of commits is looked at in turn, so more collections than this share queues.
const QUEUES: usize = 1024;

/// Starts `ops` in their order, as fast as the store takes them, with up to `depth` in flight. It
/// returns when all have ended, or at the first error.
///
/// At depth 1 the calling thread does its own I/O, as a caller of [`Store::commit`] does.
pub fn run(store: &Store, ops: impl IntoIterator<Item = Result<Op>>, depth: u64) -> Result<Tally> {
    require(depth > 0, "the depth must be at least 1")?;
    let (tally, in_flight) = (Tally::new(Instant::now()), InFlight::for_this_thread());
    let mut run = Run { store, depth, tally, in_flight, queues: HashMap::new() };
    for op in ops {
        run.start(op?)?;
        run.reap(depth - 1)?;
    }
    run.reap(0).map(|()| run.tally)
}

struct Run<'a> {
    store: &'a Store,
    depth: u64,
    tally: Tally,
    in_flight: InFlight<()>,
    queues: HashMap<Arc<str>, usize>,
}

impl Run<'_> {
    fn start(&mut self, op: Op) -> Result<()> {
        let (store, started) = (self.store, Instant::now());
        match op {
            Op::Read { collection, name, range } => {
                let (offset, len) = (range.start, range.end.saturating_sub(range.start));
                if self.depth == 1 {
                    let data = store.read(&collection, name, offset, len)?;
                    self.tally.count_read(started, data.len() as u64);
                } else {
                    let read = store.read_async(&collection, name, offset, len);
                    let ended = self.in_flight.push_read(started, (), read)?;
                    ended.into_iter().for_each(|ended| count(&mut self.tally, ended));
                }
            }
            Op::Scan { collection, first, count } => {
                let page =
                    store.list(&collection, &Query::all().starting_at(first).limit(count))?;
                let lens = page.items.iter().map(|name| self.read_whole(&collection, name));
                let len = lens.sum::<Result<u64>>()?;
                self.tally.count_read(started, len);
            }
            Op::Write { collection, transaction } => {
                self.write(collection, &transaction, started)?;
            }
            Op::ReadModifyWrite { collection, name, transaction } => {
                self.tally.bytes_read += self.read_whole(&collection, &name)?;
                self.write(collection, &transaction, started)?;
            }
            Op::Barrier => self.reap(0)?,
        }
        Ok(())
    }

    fn read_whole(&self, collection: &str, name: &[u8]) -> Result<u64> {
        Ok(self.store.read(collection, name, 0, u64::MAX)?.len() as u64)
    }

    fn write(
        &mut self,
        collection: Arc<str>,
        change: &Transaction,
        started: Instant,
    ) -> Result<()> {
        if self.depth == 1 {
            self.store.commit(&collection, change)?;
            self.tally.count_write(started);
        } else {
            let commit = self.store.submit(&collection, change)?;
            let next = self.queues.len() % QUEUES;
            let queue = *self.queues.entry(collection).or_insert(next);
            self.in_flight.push_write(queue, started, commit);
        }
        for operation in change.operations() {
            if let Operation::Write { data, .. } = operation {
                self.tally.bytes_written += data.len() as u64;
            }
        }
        Ok(())
    }

    fn reap(&mut self, most: u64) -> Result<()> {
        self.in_flight.reap(most, |ended| {
            count(&mut self.tally, ended);
            Ok(())
        })
    }
}

fn count(tally: &mut Tally, ended: Ended<()>) {
    match ended {
        Ended::Write { started } => tally.count_write(started),
        Ended::Read { started, data, .. } => tally.count_read(started, data.len() as u64),
    }
}
