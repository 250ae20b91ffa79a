//! `bench --iolog`: fio's log of requests, with an object for each file.

use std::collections::BTreeMap;
use std::io::{BufRead, BufReader, Read};
use std::ops::Range;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use bluestore::blockdev::AlignedBuf;
use bluestore::{Bytes, Limit, Options, Store, Transaction};
use bluestore_archive::bulk::MAX_CHUNK;
use rangemap::RangeSet;
use serde::Serialize;

use super::args::Args;
use super::content::Place;
use super::in_flight::{InFlight, Tally};
use super::plan::Stop;
use super::report::Percentiles;
use super::scratch::{Scratch, name_of};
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
    #[serde(flatten)]
    percentiles: Percentiles,
}

pub(super) fn run(args: &Args, path: &Path, stop: &Stop) -> Result<()> {
    let actions = parse(BufReader::new(input::open(Some(path), &args.store.store_files())?))?;
    let (depth, mut defaults) = (args.depth.unwrap_or(1), Options::default());
    defaults.cache_data = false;
    let tally = args.store.with_store(defaults, |store| {
        Scratch::with(store, args.collections, |scratch| {
            let replay = Replay { store, scratch, stop, noise: noise_for(&actions) };
            replay.prefill(&actions)?;
            replay.run(&actions, depth, args.collections)
        })
    })?;

    let [reads, writes] = [&tally.reads, &tally.writes]
        .map(|nanos| Latencies { count: nanos.len(), percentiles: Percentiles::of(nanos) });
    let (ops, seconds) = (reads.count + writes.count, tally.elapsed.as_secs_f64());
    let ops_per_s = if ops == 0 { 0.0 } else { ops as f64 / seconds };
    let fields = [
        ("requests", format!("{ops} in {seconds:.3} s at depth {depth}: {ops_per_s:.0} a second")),
        ("reads", format!("{}, {}", reads.count, reads.percentiles)),
        ("writes", format!("{}, {}", writes.count, writes.percentiles)),
    ];
    let report = Report { depth, ops, seconds, ops_per_s, reads, writes };
    args.report.print(&report, &fields)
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
        let data = self.noise.slice(..(range.end - range.start) as usize);
        write.write(name_of(file), range.start, data);
        write
    }

    /// Writes all that will be read, or the reads would find holes.
    fn prefill(&self, actions: &[Action]) -> Result<()> {
        let mut read = BTreeMap::<u64, RangeSet<u64>>::new();
        for action in actions {
            if let Action::Read(file, range) = action {
                read.entry(*file).or_default().insert(range.start..range.end.max(range.start + 1));
            }
        }
        for (file, ranges) in read {
            for range in ranges {
                for start in range.clone().step_by(MAX_CHUNK as usize) {
                    ensure!(!self.stop.is_interrupted(), "interrupted");
                    let write = self.write(file, &(start..range.end.min(start + MAX_CHUNK)));
                    drop(self.store.submit(self.scratch.collection_of(file), &write)?);
                }
            }
        }
        self.scratch.settle()
    }

    fn run(&self, actions: &[Action], depth: u64, collections: u64) -> Result<Tally> {
        let Self { store, scratch, .. } = self;
        let (mut tally, mut in_flight) = (Tally::new(Instant::now()), InFlight::new(collections));
        let mut count = |ended| {
            tally.record(&ended);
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

const MAX_LINE: u64 = 8 << 10;
const MAX_LEN: u64 = 64 << 20;

/// A file is known by its number.
#[derive(Clone, Debug, PartialEq, Eq)]
enum Action {
    Read(u64, Range<u64>),
    Write(u64, Range<u64>),
    Trim(u64, Range<u64>),
    Sync,
}

/// Reads what fio's `write_iolog` wrote, in version 2 or 3. Times and waits are left out.
fn parse(mut input: impl BufRead) -> Result<Vec<Action>> {
    let mut next_line = || {
        let mut line = Vec::new();
        (&mut input)
            .take(MAX_LINE)
            .read_until(b'\n', &mut line)
            .context("cannot read the iolog")?;
        ensure!((line.len() as u64) < MAX_LINE, "the iolog has a line of {MAX_LINE} bytes or more");
        Ok((!line.is_empty()).then(|| String::from_utf8_lossy(&line).into_owned()))
    };
    let first = next_line()?.unwrap_or_default();
    let has_times = match first.trim_start_matches('\u{feff}').trim() {
        "fio version 2 iolog" => false,
        "fio version 3 iolog" => true,
        _ => bail!("this is not an iolog of version 2 or 3: fio writes one with --write_iolog"),
    };
    let (mut files, mut actions) = (BTreeMap::new(), Vec::new());
    for number in 2u64.. {
        let Some(line) = next_line()? else { break };
        let words: Vec<_> = line.split_whitespace().collect();
        if let Some(words) = words.get(has_times.into()..).filter(|_| !words.is_empty()) {
            actions.extend(
                action(words, &mut files).with_context(|| format!("line {number} of the iolog"))?,
            );
        }
    }
    Ok(actions)
}

fn action(words: &[&str], files: &mut BTreeMap<String, u64>) -> Result<Option<Action>> {
    let (file, make, offset, len): (_, fn(u64, Range<u64>) -> Action, _, _) = match *words {
        [_, "add" | "open" | "close"] | [_, "wait", _, _] => return Ok(None),
        [_, "sync" | "datasync", _, _] => return Ok(Some(Action::Sync)),
        [file, "read", offset, len] => (file, Action::Read, offset, len),
        [file, "write", offset, len] => (file, Action::Write, offset, len),
        [file, "trim", offset, len] => (file, Action::Trim, offset, len),
        _ => bail!(
            "expected FILE add|open|close, or FILE read|write|trim|sync|datasync|wait OFFSET LENGTH"
        ),
    };
    let numbers = offset.parse::<u64>().ok().zip(len.parse::<u64>().ok());
    let (offset, len) = numbers.context("the offset and the length must be numbers of bytes")?;
    Limit::ObjectSize.check(offset.saturating_add(len))?;
    let next = files.len() as u64;
    let action = make(*files.entry(file.to_owned()).or_insert(next), offset..offset + len);
    ensure!(
        len <= MAX_LEN || matches!(action, Action::Trim(..)),
        "a request is longer than 64 MiB"
    );
    Ok(Some(action))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_give_the_same_actions() {
        let lines = [
            "a add",
            "a open",
            "a write 4096 512",
            "b read 0 1",
            "a wait 5 0",
            "a trim 0 9",
            "b sync 0 0",
        ];
        let expected = [
            Action::Write(0, 4096..4608),
            Action::Read(1, 0..1),
            Action::Trim(0, 0..9),
            Action::Sync,
        ];
        for (version, time, end) in [(2, "", "\n"), (3, "17 ", "\r\n\r\n")] {
            let body = lines.map(|line| format!("{time}{line}")).join(end);
            let log = format!("fio version {version} iolog{end}{body}");
            assert_eq!(parse(log.as_bytes()).unwrap(), expected);
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for line in [
            "a write 1",
            "a write -1 1",
            "a jump 0 0",
            "a read 0 99999999999",
            "a trim 18446744073709551615 2",
        ] {
            let error =
                parse(format!("fio version 2 iolog\na add\n{line}\n").as_bytes()).unwrap_err();
            assert_eq!(error.to_string(), "line 3 of the iolog");
        }
    }
}
