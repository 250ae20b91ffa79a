//! The threads that put the load on the store.

use std::convert::Infallible;
use std::io::{self, IsTerminal};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{panic, thread};

use anyhow::{Result, ensure};
use bluestore::{Store, Transaction};
use bluestore_workload::{Ended, InFlight, Tally, name_of};
use fastrand::Rng;

use super::args::Pattern;
use super::content::{Content, Place};
use super::plan::{Plan, Stop};
use super::report::on_devices;
use super::scratch::{Sample, Scratch};
use crate::console::stderr::say;

const SERIAL_PAUSE: Duration = Duration::from_millis(2);
const MIXED_READ_PERCENT: u8 = 70;

/// What the threads share.
struct Run<'a> {
    store: &'a Store,
    plan: &'a Plan,
    scratch: &'a Scratch<'a>,
    stop: &'a Stop,
    start: Instant,
    ended: AtomicU64,
}

/// Runs the plan, and returns once every write is durable.
pub(super) fn run(
    store: &Store,
    plan: &Plan,
    scratch: &Scratch<'_>,
    stop: &Stop,
) -> Result<(Tally, Vec<Sample>)> {
    let content = |thread| Content::new(plan.size).prepared_for(plan.writes_at_once(thread));
    let contents: Vec<_> = (0..plan.threads).map(content).collect();
    let run = &Run { store, plan, scratch, stop, start: Instant::now(), ended: AtomicU64::new(0) };
    thread::scope(|scope| {
        let (alive, all_ended) = mpsc::channel();
        let spawn = |(thread, content)| {
            let alive = alive.clone();
            thread::Builder::new().name("bench".into()).spawn_scoped(scope, move || {
                let _alive = alive;
                run.work(thread, &content).inspect_err(|_| stop.fail())
            })
        };
        let threads: Result<Vec<_>, _> = (0..).zip(contents).map(spawn).collect();
        let threads = threads.inspect_err(|_| stop.fail())?;
        drop(alive);
        print_live_rates(run, &all_ended);

        let (mut total, mut samples) = (Tally::new(run.start), Vec::new());
        for thread in threads {
            let (tally, sample) = thread.join().unwrap_or_else(|why| panic::resume_unwind(why))?;
            total.absorb(&tally);
            samples.push(sample);
        }
        Ok((total, samples))
    })
}

impl Run<'_> {
    fn work(&self, thread: u64, content: &Content) -> Result<(Tally, Sample)> {
        let Self { store, plan, scratch, .. } = self;
        let pattern = plan.workload.pattern();
        let (mut tally, mut sample) =
            (Tally::new(self.start), Sample::new(plan.size, plan.threads));
        let mut in_flight = InFlight::for_this_thread();
        let mut rng = Rng::with_seed(thread);
        let (depth, deadline) = (plan.share(plan.depth, thread), self.start + plan.duration);

        for number in 0..plan.share(plan.ops_wanted.min(plan.ops_that_fit), thread) {
            let place = self.place(thread, number, &mut rng);
            let (collection, name) = (scratch.collection_of(place.object), name_of(place.object));
            let reads = pattern == Pattern::Read
                || (pattern == Pattern::Mixed && rng.u8(..100) < MIXED_READ_PERCENT);
            let started;
            if reads {
                started = Instant::now();
                let read = store.read_async(collection, name, place.offset, plan.size);
                if let Some(ended) = in_flight.push_read(started, place, read)? {
                    self.count(ended, &mut tally)?;
                }
            } else {
                let (version, mut write) = (number + 1, Transaction::new());
                write.write(name, place.offset, content.make(place, version));
                sample.note(place, version);
                started = Instant::now();
                if pattern == Pattern::Serial {
                    store.commit(collection, &write)?;
                    self.count(Ended::Write { started }, &mut tally)?;
                    thread::sleep(SERIAL_PAUSE);
                } else {
                    let commit = store.submit(collection, &write)?;
                    in_flight.push_write(scratch.index_of(place.object), started, commit);
                }
            }
            if started >= deadline || self.stop.is_requested() {
                break;
            }
            in_flight.reap(depth - 1, |ended| self.count(ended, &mut tally))?;
        }
        in_flight.reap(0, |ended| self.count(ended, &mut tally))?;
        Ok((tally, sample))
    }

    /// Where a thread's next operation goes. No two threads share an object, so each knows what
    /// its own must hold.
    fn place(&self, thread: u64, number: u64, rng: &mut Rng) -> Place {
        let plan = self.plan;
        if plan.workload.pattern().creates() {
            return Place { object: plan.objects + number * plan.threads + thread, offset: 0 };
        }
        let object = rng.u64(..plan.share(plan.objects, thread)) * plan.threads + thread;
        Place { object, offset: rng.u64(..plan.object_size / plan.size) * plan.size }
    }

    fn count(&self, ended: Ended<Place>, tally: &mut Tally) -> Result<()> {
        match ended {
            Ended::Write { started } => tally.count_write(started),
            Ended::Read { started, label: place, data } => {
                tally.count_read(started, data.len() as u64);
                ensure!(
                    data.len() as u64 == self.plan.size && place.owns(&data),
                    "a read of {} gave data that does not belong there",
                    self.scratch.describe(place)
                );
            }
        }
        self.ended.fetch_add(1, Ordering::Relaxed);
        Ok(())
    }
}

const MIB: f64 = (1 << 20) as f64;
const HEADINGS: [&str; 6] = ["second", "ops/s", "MiB/s", "groups/s", "flushes/s", "device MiB/s"];

/// On a terminal, prints a line of rates each second until `all_ended` has no sender left.
fn print_live_rates(Run { store, plan, ended, .. }: &Run<'_>, all_ended: &Receiver<Infallible>) {
    if !io::stderr().is_terminal() {
        return;
    }
    let totals = || {
        let (ops, counters) = (ended.load(Ordering::Relaxed) as f64, store.metrics().counters);
        let [read, written, flushes] =
            ["bytes_read", "bytes_written", "flushes"].map(|it| on_devices(&counters, it) as f64);
        let groups = counters["groups"] as f64;
        [ops, ops * plan.size as f64 / MIB, groups, flushes, (read + written) / MIB]
    };
    print_row(HEADINGS.map(String::from));
    let start = Instant::now();
    let (mut then, mut before) = (start, totals());
    for second in 1.. {
        let wait = (start + Duration::from_secs(second)).saturating_duration_since(Instant::now());
        if all_ended.recv_timeout(wait) != Err(RecvTimeoutError::Timeout) {
            break;
        }
        let (now, after) = (Instant::now(), totals());
        let rate =
            |(after, before)| format!("{:.0}", (after - before) / (now - then).as_secs_f64());
        let rates = after.into_iter().zip(before).map(|pair: (f64, f64)| rate(pair));
        print_row([second.to_string()].into_iter().chain(rates));
        (then, before) = (now, after);
    }
}

fn print_row(cells: impl IntoIterator<Item = String>) {
    say(cells.into_iter().map(|cell| format!("{cell:>13}")).collect::<String>());
}
