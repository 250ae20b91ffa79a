//! `bench --iolog`: fio's log of requests, with an object for each file.

mod parse;

use std::io::BufReader;
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use anyhow::{Result, ensure};
use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Options, Store, Transaction};
use hdrhistogram::Histogram;
use rangemap::RangeSet;
use serde::Serialize;

use self::parse::Action;
use super::args::Args;
use super::content::Place;
use super::in_flight::{Ended, InFlight};
use super::scratch::{Scratch, name_of};
use super::stop::Stop;
use super::tally::Tally;
use crate::console::report::ReportArgs;
use crate::files::chunks::MAX_CHUNK;
use crate::files::input;

#[derive(Serialize)]
struct Report {
    depth: u64,
    ops: u64,
    seconds: f64,
    ops_per_s: f64,
    reads: Latencies,
    /// Trims too.
    writes: Latencies,
}

#[derive(Serialize)]
struct Latencies {
    count: u64,
    p50_us: f64,
    p99_us: f64,
}

pub(super) fn run(args: &Args, path: &Path, stop: &Stop) -> Result<()> {
    let actions =
        parse::parse(BufReader::new(input::open(Some(path), &args.store.store_files())?))?;
    let (depth, mut defaults) = (args.depth.unwrap_or(1), Options::default());
    defaults.cache_data = false;
    let tally = args.store.with_store_from(defaults, |store| {
        Scratch::with(store, args.collections, |scratch| {
            let replay = Replay { store, scratch, stop, noise: noise_for(&actions) };
            replay.prefill(&actions)?;
            replay.run(&actions, depth, args.collections)
        })
    })?;

    let [reads, writes] = [&tally.reads, &tally.writes].map(Latencies::of);
    let (ops, seconds) = (reads.count + writes.count, tally.elapsed.as_secs_f64());
    let ops_per_s = if ops == 0 { 0.0 } else { ops as f64 / seconds };
    let fields = [
        ("requests", format!("{ops} in {seconds:.3} s at depth {depth}: {ops_per_s:.0} a second")),
        ("reads", reads.text()),
        ("writes", writes.text()),
    ];
    let report = Report { depth, ops, seconds, ops_per_s, reads, writes };
    ReportArgs { json: args.json }.print(&report, &fields)
}

impl Latencies {
    fn of(nanos: &Histogram<u64>) -> Self {
        let micros = |share| nanos.value_at_quantile(share) as f64 / 1e3;
        Self { count: nanos.len(), p50_us: micros(0.5), p99_us: micros(0.99) }
    }

    fn text(&self) -> String {
        format!("{}, median {:.0} µs, p99 {:.0} µs", self.count, self.p50_us, self.p99_us)
    }
}

/// Enough for the longest write.
fn noise_for(actions: &[Action]) -> Bytes {
    let len = |action: &Action| match action {
        Action::Write(_, range) => range.end - range.start,
        _ => 0,
    };
    let mut noise = AlignedBuf::zeroed(actions.iter().map(len).fold(MAX_CHUNK, u64::max) as usize);
    fastrand::Rng::with_seed(0).fill(&mut noise);
    noise.freeze()
}

struct Replay<'a> {
    store: &'a Store,
    scratch: &'a Scratch<'a>,
    stop: &'a Stop,
    noise: Bytes,
}

impl Replay<'_> {
    fn write(&self, file: u64, range: &Range<u64>) -> Transaction {
        let mut write = Transaction::new();
        write.write(
            name_of(file),
            range.start,
            self.noise.slice(..(range.end - range.start) as usize),
        );
        write
    }

    /// Writes all that will be read, or the reads would find holes.
    fn prefill(&self, actions: &[Action]) -> Result<()> {
        let mut read = std::collections::BTreeMap::<u64, RangeSet<u64>>::new();
        for action in actions {
            if let Action::Read(file, range) = action {
                read.entry(*file).or_default().insert(range.start..range.end.max(range.start + 1));
            }
        }
        for (file, range) in
            read.iter().flat_map(|(&file, all)| all.iter().map(move |it| (file, it)))
        {
            for start in range.clone().step_by(MAX_CHUNK as usize) {
                ensure!(!self.stop.is_interrupted(), "interrupted");
                let write = self.write(file, &(start..range.end.min(start + MAX_CHUNK)));
                drop(self.store.submit(self.scratch.collection_of(file), &write)?);
            }
        }
        self.scratch.settle()
    }

    fn run(&self, actions: &[Action], depth: u64, collections: u64) -> Result<Tally> {
        let Self { store, scratch, .. } = self;
        let (mut tally, mut in_flight) = (Tally::new(Instant::now()), InFlight::new(collections));
        let mut count = |ended| {
            match ended {
                Ended::Write { started } => tally.write_ended(started),
                Ended::Read { started, .. } => tally.read_ended(started),
            }
            Ok(())
        };
        for action in actions {
            ensure!(!self.stop.is_interrupted(), "interrupted");
            let started = Instant::now();
            let mut submit = |file, change: &Transaction| {
                let commit = store.submit(scratch.collection_of(file), change)?;
                in_flight.push_write(scratch.index_of(file), started, commit);
                anyhow::Ok(())
            };
            match *action {
                Action::Write(file, ref range) => submit(file, &self.write(file, range))?,
                Action::Trim(file, Range { start, end }) => {
                    submit(file, Transaction::new().zero(name_of(file), start, end - start))?;
                }
                Action::Read(object, Range { start: offset, end }) => {
                    let collection = scratch.collection_of(object);
                    let read = store.read_async(collection, name_of(object), offset, end - offset);
                    let ended = in_flight.push_read(started, Place { object, offset }, read)?;
                    ended.into_iter().try_for_each(&mut count)?;
                }
                Action::Sync => in_flight.reap(0, &mut count)?,
            }
            in_flight.reap(depth - 1, &mut count)?;
        }
        in_flight.reap(0, &mut count)?;
        Ok(tally)
    }
}
